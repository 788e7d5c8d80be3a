"""Independent answers: linear programs, enumeration, and the pseudocode in plain NumPy."""
