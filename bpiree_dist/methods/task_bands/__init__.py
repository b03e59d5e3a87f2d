"""The default method under `Rows`, where the budget cannot hold the residuals of all tasks at once."""
