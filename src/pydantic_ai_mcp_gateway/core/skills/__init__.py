"""How skills are read: by a call, or file by file as resources. `catalog/skills.py` has how they are listed."""
