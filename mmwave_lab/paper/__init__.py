"""The source paper's studies: what to run, how finished drops are kept, and what comes out."""
