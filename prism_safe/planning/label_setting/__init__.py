"""An accelerator for models with many equally good schedulers, on which branch and bound stalls."""
