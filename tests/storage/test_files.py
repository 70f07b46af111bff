"""Saving is gentle with what is already there."""

import os
import stat
import threading

import pytest

from jcopt.report import Table
from jcopt.storage.files import replacing


def test_a_chain_of_links_is_followed_and_the_mode_is_kept(tmp_path):
    (tmp_path / "far").mkdir()
    real = tmp_path / "far" / "real.csv"
    real.touch()
    real.chmod(0o640)
    (tmp_path / "middle.csv").symlink_to("far/real.csv")
    (tmp_path / "link.csv").symlink_to("middle.csv")
    Table("t", ["a"], [[1]]).save(tmp_path / "link.csv")
    assert real.read_text() == "a\n1\n" and stat.S_IMODE(real.stat().st_mode) == 0o640
    assert (tmp_path / "link.csv").is_symlink() and list(real.parent.iterdir()) == [real]


def test_a_dangling_link_and_the_longest_name(tmp_path):
    target = tmp_path / ("n" * 255)
    (tmp_path / "link").symlink_to(target)
    with replacing(tmp_path / "link") as file:
        file.write(b"new")
    assert target.read_bytes() == b"new"


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_failure_leaves_the_old_file_and_no_other(tmp_path, error):
    (path := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(error), replacing(path) as file:
        file.write(b"half")
        raise error
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_a_folder_is_refused_and_a_pipe_is_written_to(tmp_path):
    with pytest.raises(IsADirectoryError), replacing(tmp_path):
        pass
    os.mkfifo(pipe := tmp_path / "pipe")
    read = []
    (reader := threading.Thread(target=lambda: read.append(pipe.read_bytes()))).start()
    with replacing(pipe) as file:
        file.write(b"data")
    reader.join()
    assert read == [b"data"] and list(tmp_path.iterdir()) == [pipe] and pipe.is_fifo()
