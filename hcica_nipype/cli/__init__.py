"""The commands ``hcica`` and ``hcica-simulate``. Nothing here is part of the Python API."""
