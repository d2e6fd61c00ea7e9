"""Finding the runs of a derivatives folder, such as fMRIPrep's or XCP-D's. Internal."""
