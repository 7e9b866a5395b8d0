# One GPU, even on a machine with several. Precision is left to the trainer, which uses bf16 if the GPU has it.
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
gpu_ids: "0"
mixed_precision: "no"
num_machines: 1
num_processes: 1
