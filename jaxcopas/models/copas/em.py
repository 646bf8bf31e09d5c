"""The former home of EM, until its importer names the new one."""

from jaxcopas.fitting.em import run_em

__all__ = ["run_em"]
