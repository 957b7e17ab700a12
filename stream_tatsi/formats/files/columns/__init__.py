"""What the columns of a table mean, judged by their names and by what they hold."""
