import warnings

import pytest

from jaxcopas import CopasWarning, read_studies


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always", CopasWarning)
            studies = read_studies(path, **options)
        assert studies.warnings == tuple(str(warning.message) for warning in given)
        return studies

    return read_text
