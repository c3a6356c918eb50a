"""Where granules come from. Read `folder.py` first: it finds the granules in a folder, by their content."""
