"""Run the notebooks named on the command line, and store their outputs without any timing."""

import sys

import nbclient
import nbformat

if __name__ == "__main__":
    for path in sys.argv[1:]:
        notebook = nbformat.read(path, as_version=4)
        nbclient.NotebookClient(notebook, record_timing=False).execute()
        for cell in notebook.cells:
            cell.metadata.clear()
            if cell.cell_type == "code":  # progress bars go to stderr
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
