"""Speed, memory and calibration studies. Run them from the root of a checkout."""
