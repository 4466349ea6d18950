"""When each row of a table is: dates, weeks and times, and the period that it covers."""
