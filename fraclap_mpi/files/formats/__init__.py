"""One module for each file format. `fieldfile.py` lists the readers, `saving.py` the writers."""
