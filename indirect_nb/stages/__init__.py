"""What the truth may be, given a row's record, and the equations of any stack of stages."""
