# One GPU, even on a machine with several. Precision is left to the trainer, which takes bf16 where there is any.
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
gpu_ids: "0"
mixed_precision: "no"
num_machines: 1
num_processes: 1
