"""The adaptive receiver on structured pilots, where `unfolding.exact` takes the place of AMP.

    iteration        the start, the scans, and the estimate
    conditions       the noise and the prior odds that a layer assumes, with the joint start
    layer            one layer: the priors, the exact linear step, and the offsets
    state            what a layer receives and hands on
    prior            each candidate's delay, delay profile, power and Doppler class
    offsets          each candidate's carrier offset, and its inter-carrier interference
    noise            the noise, from the residual
    dictionary       the covariances of `profiles`, cut to the delays that the pilots tell apart
    crowded          a second run on a crowded frame, with one delay profile for all devices
    covariance_fit   the fit of that profile
    array            the further denoiser of `SpatialReceiver`
    distortion       weak detections that may be a radio's own distortion

All of it is in double precision. U counts the symbols that carry pilots, and S the segments of a wide band.
"""
