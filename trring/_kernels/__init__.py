"""The portable body of each hot loop, and the dispatch to its compiled twin."""
