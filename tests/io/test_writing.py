import pytest

from phfit._files import require_writable, write_atomically


def test_a_read_only_file_is_never_replaced(tmp_path):
    path, link = tmp_path / "kept.txt", tmp_path / "link.txt"
    path.write_text("old")
    path.chmod(0o444)
    link.symlink_to(path)
    for name in (path, link):
        with pytest.raises(PermissionError, match="read-only"):
            write_atomically(name, "new")
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 2


def test_a_path_is_checked_without_being_written(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "locked").mkdir(0o555)
    for name, folder, message in (
        ("locked", False, "It is a folder"),
        ("locked/a", False, "folder is read-only"),
        ("locked/a/b", True, "folder is read-only"),
        ("absent/a", False, "does not exist"),
        ("file/a", False, "not a folder"),
        ("file", True, "not a folder"),
    ):
        with pytest.raises(OSError, match=message):
            require_writable(tmp_path / name, folder=folder)
    require_writable(tmp_path / "new")
    require_writable(tmp_path / "new/deeper", folder=True)
    assert not (tmp_path / "new").exists()
