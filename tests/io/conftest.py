import pytest

import mpsepi as me


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="net.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


@pytest.fixture
def read(saved):
    return lambda content, **options: me.read_network(saved(content), **options)
