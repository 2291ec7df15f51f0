"""One method a file: its recurrence and its public function."""
