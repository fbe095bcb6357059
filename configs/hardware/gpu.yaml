# @package _global_
# A step has thousands of small operations, so a GPU takes hardly longer for a large batch than for a small one.
# Each number is a factor on the recipe's value. Together they make a quarter of the steps, at twice the rate.
batch_size: ${turbomp.recipe:batch_size,16}
frames: ${turbomp.recipe:frames,4}
learning_rate:
  theta: ${turbomp.recipe:learning_rate,2}
  basis: ${turbomp.recipe:basis_learning_rate,2}
