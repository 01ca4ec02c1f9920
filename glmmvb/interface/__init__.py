"""Groups of the methods that users meet. Each hands the fit's state to the module that does the work."""
