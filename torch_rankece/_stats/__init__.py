"""A module for each statistic: its formula, then its measure, then its public function."""
