"""The adaptive receiver on structured pilots, where `unfolding.exact` takes the place of AMP.

    iteration        the start, the scans, and the estimate
    layer            one layer: the priors, the exact linear step, and the offsets
    prior            each candidate's delay, delay profile, power and Doppler class
    offsets          each candidate's carrier offset, its inter-carrier interference, and distortion
    noise            the noise, from the residual, and the joint start
    dictionary       the covariances of `profiles`, cut to the delays that the pilots tell apart
    crowded          a second run on a crowded frame, with one delay profile fitted to all devices

All of it is in double precision. U counts the symbols that carry pilots, and S the segments of a wide band.
"""
