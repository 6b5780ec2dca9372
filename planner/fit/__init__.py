"""The `fitted` objective: the bounds and bands that send the fewest messages on a history.

The fit proves nothing. Its result is repaired and proven like any other, so a mistake here costs messages
and false alarms, never safety.

Notation
    T  rows of history     P  parts, each one site's terms of a constraint that spans sites
    S  sides, each one finite limit of such a constraint     E  nonzero entries of A
    N  scenarios in a draw     W  rows in a scenario     R = W * N  rows in a draw

    x  (T, P)  the parts, standardised: (value - mean) / standard deviation
    A  (S, P)  and  b (S,): side s holds on row t if  A[s] @ x[t] <= b[s].  Each row of |A| sums to 1.
    A+, A-     the positive and the negative entries of A

A `Policy` θ gives each part bounds (low, high) and band widths (ahead, behind). Running the checker under θ
gives every part a promise l[t] <= x[t] <= u[t], and costs a message whenever a promise changes. The monitor's
worst case exceeds the limit by

    excess[s, t] = A+[s] @ u[t] + A-[s] @ l[t] - b[s]

and row t is a false alarm for side s if excess[s, t] > 0 although the side holds. While a sensor with
`when_unknown = "range"` has a gap, its whole range counts, both in the promise and in whether the side holds.

Problem
    minimise    M(θ) = Σ_p M_p(θ_p)                    messages per row
    subject to  Pr[false alarm on side s] <= ε[s]      for each side
                A+ @ high + A- @ low <= b - reserve    so that quiet sites prove the constraints

With --tolerate N, that reserve must also cover N lost sites (solve/tolerance.py), and half of the scenarios
lack them.

A plan for --confirm gets the same fit. It is only where the fleet starts, since a site that has been asked
moves its own bounds and bands.

Both M and Pr are taken over scenarios: stretches of the history with random drift added (scenarios.py).
The ε are set so that the rows with a false alarm on any side meet the user's target (risk.py).

Method
The chance constraint is replaced by g[s](θ) <= 0, where g[s] is the mean excess on the rows that rank around
the ε[s] quantile (risk.py). With those rows held fixed, g is a sum over parts, as M is, so the Lagrangian

    L(θ, λ) = Σ_p ( M_p(θ_p) + Σ_s λ[s] * g[s, p](θ_p) )

separates, and the work grows only linearly with P. Each pass (descent.py)
    1. draws new scenarios, simulates θ on them (simulator.py) and picks the rows;
    2. estimates ∂M_p and ∂g[s, p] by central differences, for all parts at once;
    3. finds multipliers λ >= 0 at which a step down ∂L just uses up the slack -g (dual.py);
    4. takes that step, and projects the bounds back within the limits (bounds.py).
Step sizes shrink, and the result is the mean of the last third of the iterates. If that misses the target on
the history itself, the parts under the worst sides step back until it does not.

Around that loop, series.py prepares x, and fitter.py chooses the first θ and runs one descent.
objective.py is the entry point. It runs a descent for each fold of a cross-validation (validation.py), and then
the final one.

The named constants are the same for all data. Each says what it trades off, and was set within that on the
traces of benchmarks/traffic.py. Run that, and tests/planner/fit, after changing one.
"""
