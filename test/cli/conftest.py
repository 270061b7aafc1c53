import pytest

from decomp_lqr_ros.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs decomp-lqr in an empty folder, and returns its status and all it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run
