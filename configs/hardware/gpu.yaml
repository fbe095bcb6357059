# @package _global_
# A step has thousands of small operations, so a GPU takes hardly longer for a large batch than for a small one.
# Each number is a factor on the recipe's value. Together they make half as many steps.
# The rates stay the recipe's, because twice the rate made turbo_mp_lite worse.
batch_size: ${turbomp.recipe:batch_size,16}
frames: ${turbomp.recipe:frames,8}
