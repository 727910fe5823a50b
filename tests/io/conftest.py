import pytest

from jaxcp.io import read_table


@pytest.fixture
def table_of(tmp_path):
    """Reads text or bytes as a file whose name says nothing of its format."""

    def read(content, **settings):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **settings)

    return read


@pytest.fixture
def series_of(table_of):
    """The values and time labels that `jaxcp detect` would take from a file without flags."""

    def read(content, **settings):
        table = table_of(content, **settings)
        name = table.data_column()
        [(rows, index)] = table.in_time_order(exclude=[name])
        values = [None if value != value else value for value in table.numbers(name)[rows].tolist()]
        labels = index if index is None else [str(i).removesuffix(" 00:00:00") for i in index]
        return values, labels

    return read
