"""One file a format. `files/fieldfile.py` lists the readers, and `files/saving.py` the writers."""
