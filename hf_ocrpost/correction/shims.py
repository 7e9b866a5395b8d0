"""Everything that reaches into transformers to bring back the `text2text-generation` task that version 5 removed."""

import importlib

import wrapt

TASK = "text2text-generation"


def register_when_pipelines_load() -> None:
    """Waiting keeps `import hf_ocrpost` from loading torch. The hook runs at once if they are loaded already."""
    wrapt.register_post_import_hook(
        lambda _: importlib.import_module("hf_ocrpost.correction.pipeline"), "transformers.pipelines"
    )


def register_pipeline(pipeline_class: type, model_class: type) -> None:
    pipelines = importlib.import_module("transformers.pipelines")
    getattr(pipelines, "REMOVED_TASKS", {}).pop(TASK, None)
    pipelines.PIPELINE_REGISTRY.register_pipeline(TASK, pipeline_class, pt_model=model_class, type="text")
    # With this mark, `save_pretrained` would copy our source beside the model, as remote code.
    if "_registered_impl" in vars(pipeline_class):
        delattr(pipeline_class, "_registered_impl")
