"""This internal package finds the runs in a BIDS derivatives folder, such as fMRIPrep's or XCP-D's."""
