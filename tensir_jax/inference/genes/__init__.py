"""The telegraph and the bursty model, fitted to every gene of an experiment."""
