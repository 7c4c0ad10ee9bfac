"""The paper's MILP, in cvxpy on HiGHS. Start at `formulation.py`."""
