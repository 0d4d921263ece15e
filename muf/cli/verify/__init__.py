"""`muf verify`: known answers and virtual experiments, run on this installation."""
