"""The moderators and clusters of the studies that have them, and the account of both."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxcopas.data.moderators import Moderators
from jaxcopas.data.moderators.doubts import doubts_about
from jaxcopas.data.moderators.sentences import cluster_sentence, moderator_sentences
from jaxcopas.data.studies import Studies
from jaxcopas.read.design.clusters import cluster_ids_of
from jaxcopas.read.design.moderators import ModeratorColumn
from jaxcopas.read.effects.summaries import Effects
from jaxcopas.read.rows.records import Records


class Design(NamedTuple):
    """`remarks` says, by moderator, how one was read where that is not plain."""

    moderators: Moderators
    cluster: list[str | None] | None
    remarks: dict[str, str]


def read_design(source: Records, effects: Effects) -> tuple[Effects, Design]:
    """The effects come back without the studies that lack a moderator or a cluster."""
    named = source.columns.design
    found = {name: ModeratorColumn(source, effects, name).read() for name in named.moderators}
    keep, ids = np.ones(len(effects.records), bool), None
    for column, _ in found.values():
        keep &= ~np.isnan(column.values)
    if named.cluster is not None:
        ids = cluster_ids_of(source, effects.records, named.cluster)
        keep &= [each is not None for each in ids]
        ids = list(compress(ids, keep))
    columns = {name: each.column.take(keep, name) for name, each in found.items()}
    for name, level in named.references.items() if keep.any() else ():
        columns[name] = columns[name].with_reference(level, name)
    # `tell_design` gives the doubts, since it can name the rows.
    moderators = Moderators(columns, named.interactions, is_reviewed=True)
    remarks = {name: each.remark for name, each in found.items()}
    return effects.only(keep.tolist()), Design(moderators, ids, remarks)


def tell_design(source: Records, effects: Effects, design: Design, studies: Studies) -> None:
    account, cluster = source.account, source.columns.design.cluster
    if moderators := studies.moderators:
        account.reading.extend(moderator_sentences(moderators, design.remarks))
        account.warnings += doubts_about(moderators, lambda index: effects.records[index].name)
    if studies.cluster is not None and cluster is not None:
        account.reading.append(cluster_sentence(studies.cluster, source.columns.name(cluster)))
