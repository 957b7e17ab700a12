"""What Python programs call: the imputer, and data frames."""
