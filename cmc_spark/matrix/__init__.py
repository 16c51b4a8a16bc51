"""Step 1 of the method: the entries, packed into blocks and split into training and calibration.

Solvers see *rows*, which are spread over the blocks, and *columns*. The rows are the longer of
users and items, or the users where both are long.
"""
