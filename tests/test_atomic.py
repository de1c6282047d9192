import pytest

from mpsepi.atomic import atomic_write


def test_a_file_is_replaced_only_when_it_is_whole(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    mode = path.stat().st_mode
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new" and path.stat().st_mode == mode and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("cause", [KeyboardInterrupt, OSError])
def test_an_interrupted_write_leaves_no_trace(tmp_path, cause):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    with pytest.raises(cause), atomic_write(path) as file:
        file.write(b"half")
        raise cause
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
