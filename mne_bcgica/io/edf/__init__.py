"""EDF and BDF: whole numbers in records of one length."""
