"""The fits of a calibration, the choice among them, and the result that users keep."""
