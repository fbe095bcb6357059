"""The adaptive receiver on structured pilots, where `unfolding.exact` takes the place of AMP.

    iteration        the start, the scans, and the estimate
    layer            one layer: the priors, the exact linear step, and the offsets
    state            what a layer receives and hands on, with the joint start
    prior            each candidate's delay, delay profile, power and Doppler class
    offsets          each candidate's carrier offset, its inter-carrier interference, and distortion
    noise            the noise, from the residual
    dictionary       the covariances of `profiles`, cut to the delays that the pilots tell apart
    crowded          a second run on a crowded frame, with one delay profile for all devices
    covariance_fit   the fit of that profile

All of it is in double precision. U counts the symbols that carry pilots, and S the segments of a wide band.
"""
