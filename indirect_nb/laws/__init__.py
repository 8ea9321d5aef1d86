"""What the truth may be, given a row's record: the stages that bridges compose."""
