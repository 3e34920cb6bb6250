"""The compiled core of each public function: lower, solve each part, report."""
