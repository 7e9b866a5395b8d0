# Weights, gradients and optimizer state are divided among the GPUs. Give their number with --num_processes.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
mixed_precision: "no"
num_machines: 1
num_processes: 2
rdzv_backend: static
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_state_dict_type: SHARDED_STATE_DICT
  # Every process validates with a whole model, so every process has to load one.
  fsdp_cpu_ram_efficient_loading: false
