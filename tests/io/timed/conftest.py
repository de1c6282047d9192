import pytest

import mpsepi as me


@pytest.fixture
def read_list(tmp_path):
    def read(content, **options):
        (tmp_path / "contacts").write_text(content)
        return me.read_contacts(tmp_path / "contacts", **options)

    return read
