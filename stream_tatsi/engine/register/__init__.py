"""What operators have said: the sensor list, and notices."""
