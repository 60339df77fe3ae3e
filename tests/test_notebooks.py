import re
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_claims_hold_in_an_empty_folder(path, tmp_path):
    """The kernel listens on the loopback address only."""
    notebook = nbformat.read(path, 4)
    client = nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}})
    client.create_kernel_manager().ip = "127.0.0.1"
    client.execute()
    assert not list(tmp_path.iterdir())


def test_they_are_stored_as_run_and_use_only_the_public_names():
    assert len(NOTEBOOKS) == 3
    for path in NOTEBOOKS:
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        outputs = [output for cell in cells for output in cell.outputs]
        assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
        assert any("image/png" in output.get("data", {}) for output in outputs)
        assert not any(output.output_type == "error" or output.get("name") == "stderr" for output in outputs)
        assert not any(re.search(r"from mbrjax|import mbrjax\.", cell.source) for cell in cells)
