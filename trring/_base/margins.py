"""Every margin that the error bound or its check rests on. Lowering one can make a result wrong.

The other constants of the library steer its searches and its choice of method, and can cost only
storage or time. A *unit* is the epsilon of the dtype.
"""

# The tolerance

#: The default error of one truncation, in units. Factorisations leave noise of up to about ten
#: units, which must not be mistaken for rank.
DEFAULT_UNITS = 32
#: The share of the default tolerance that any other keeps back, for the rounding of the cores.
CORE_ROUNDING_SHARE = 1 / 8
#: The units that the allowed squared error keeps back, for the rounding of the squared norm.
NORM_UNITS = 256
#: The default tolerance is no exact promise, and counts as missed at this many times itself.
FAR_ABOVE_DEFAULT = 32

# Squared quantities, which lose half the digits

#: The units by which a Gram matrix and its eigenvalues are off: a constant, and so many times the
#: root of the terms in a sum, and of the rows. A sum of n terms is off by at most about √n units
#: (Higham and Mary, SIAM J. Sci. Comput. 41, 2019).
GRAM_UNITS = 8, 1, 2
#: What the Cholesky factor of a Gram matrix adds to a ring's squared norm at each core, in units.
GRAM_FACTOR_UNITS = 100
#: The share of the allowed squared error that those additions may take up.
GRAM_FACTOR_SHARE = 0.02
#: The units by which a step of Algorithm 5 is off: a constant, and so many times √(its width).
TRANSFER_UNITS = 16, 4
#: Algorithm 5 is trusted if cancellation has magnified its rounding errors by no more than this.
TRANSFER_MAGNIFICATION = 64
#: The units, for each factor, by which the squared norm of a sum of outer products is off.
CANONICAL_UNITS = 16
#: A distance from inner products serves a budget of this many times their rounding.
INNER_PRODUCT_CLEARANCE = 1e4
#: The rounding of a network's inner product is at most this many times what two runs differ by.
INNER_PRODUCT_SPREAD = 8
#: A network's inner products are trusted if their rounding is below this share of the result.
INNER_PRODUCT_SHARE = 1e-3
#: For each projection out of core, the units by which a difference of squared norms is off.
PROJECTION_UNITS = 512

# The check of a finished result

#: Probes of a dense array lead to a measurement from this multiple of the tolerance on. Less would
#: often be chance, since a result spends nearly all of its tolerance.
PROBE_SLACK = 1.05
#: Out of core, a false alarm costs a pass. So an estimate is first lowered by so many standard
#: deviations, though never by more than half.
PROBE_DEVIATIONS = 3
#: A sketch of a ring or a network is right to about this factor.
SKETCH_SLACK = 2.0
#: A computation is seldom off by more than this many times the effect of a unit on its input.
NOISE_FACTOR = 4
#: It is seldom off by more than this many times what runs with other rounding differ by.
RERUN_FACTOR = 2
#: That effect is estimated from one perturbation, which is now and then this many times too low.
NOISE_DOUBT = 16

# Coded files, which another machine decodes with other rounding

#: The units of the array's norm that a bound on the norm of the error keeps back.
DECODED_NORM_UNITS = 8
#: The units of the array's largest entry that a bound on every entry keeps back.
DECODED_ENTRY_UNITS = 64
#: The share of its error that an array in several blocks keeps back, for `load` to join them with.
JOINING_SHARE = 0.002
#: Rounding may add this share to a file's error, as `load` narrows its cores. The two are
#: unrelated, so their sum is larger by half its square, which the coder keeps back.
UNRELATED_SHARE = 0.02
