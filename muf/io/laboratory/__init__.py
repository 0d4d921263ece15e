"""A laboratory's inputs to a calibration: measurements, definitions of standards, kits and small tables."""
