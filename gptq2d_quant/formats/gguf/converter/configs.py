"""A model as the converter expects it. It was written for an older transformers."""

from typing import Any

from gptq2d_quant.model.streamed import StreamedModel

Config = dict[str, Any]
_KINDS = {"linear_attention": "mamba", "full_attention": "attention"}
_NO_WINDOW = {"sliding_window": None}
_LETTERS = {"mamba": "M", "attention": "*", "mlp": "-", "moe": "E"}


def _granite(config: Config) -> Config:
    return config | {"layer_types": [_KINDS.get(kind, kind) for kind in config["layer_types"]]}


def _nemotron(config: Config) -> Config:
    """It takes any model with the experts' settings for a routed one, and they have defaults."""
    pattern = "".join(_LETTERS[_KINDS.get(kind, kind)] for kind in config["layers_block_type"])
    spare = ("layers_block_type", "layer_types")
    routed = () if "E" in pattern else ("expert", "moe_", "topk_")
    kept = {k: v for k, v in config.items() if k not in spare and not any(w in k for w in routed)}
    if routed:
        kept.pop("n_group", None)
    kept["rms_norm_eps"] = config["layer_norm_epsilon"]
    return kept | {"hybrid_override_pattern": pattern, "num_hidden_layers": len(pattern)}


def _qwen4(config: Config) -> Config:
    """Under transformers' name for them, it would give these blocks dense attention."""
    if "text_config" in config:
        return config | {"text_config": _qwen4(config["text_config"])}
    kinds = [kind.replace("indexed_", "full_") for kind in config["layer_types"]]
    return config | {"layer_types": kinds}


def _sarvam(config: Config) -> Config:
    """transformers saves it under the names of GLM's class and settings, but not of its tensors."""
    own = {"num_experts": "n_routed_experts", "num_shared_experts": "n_shared_experts"}
    fixed = {"architectures": ["SarvamMoEForCausalLM"], "score_function": "sigmoid"}
    return config | fixed | {key: config[glms] for key, glms in own.items() if glms in config}


def _without_idle_window(config: Config) -> Config:
    return config if "sliding_attention" in config["layer_types"] else config | _NO_WINDOW


_REPAIRS = {
    "granitemoehybrid": _granite,
    "laguna": _without_idle_window,
    "mellum": _without_idle_window,
    "nemotron_h": _nemotron,
    "param2moe": _sarvam,
    "sarvam_moe": _sarvam,
    "qwen4_exp": _qwen4,
    "qwen4_exp_text": _qwen4,
}
_DEEPSEEK = ("deepseek_v3", "deepseek_v32", "glm4_moe_lite", "glm_moe_dsa", "sarvam_mla")
_SIGMOID = (*_DEEPSEEK, "dots1", "exaone_moe", "minimax_m2")
# What transformers does whatever a config says, and the converter has to be told.
_IMPLIED: dict[str, Config] = {kind: {"scoring_func": "sigmoid"} for kind in _SIGMOID}
_IMPLIED |= {"afmoe": {"route_norm": True}, "cohere2": {"rotary_pct": 1.0}}


def turned_keys(model: StreamedModel) -> list[str]:
    """Qwen3-VL's experts are published transposed, and transformers saves them as it holds them."""
    if model.module.config.model_type != "qwen3_vl_moe":
        return []
    stacks = {name: group[0][0] for name, group in model.sources.items() if ".experts." in name}
    return [
        k for name, k in stacks.items() if model.source.headers[k].shape == model.empty[name].shape
    ]


def converters_config(model: StreamedModel) -> tuple[Config, bool]:
    """The config, and whether the converter must take it as it is written."""
    config = model.source.config | _IMPLIED.get(model.module.config.model_type, {})
    if repair := _REPAIRS.get(config["model_type"]):
        config = repair(config | model.module.config.to_diff_dict())
    if config["model_type"] == "sarvam_mla":  # llama.cpp wants the key, unless it is V2-Lite
        config["q_lora_rank"] = config.get("q_lora_rank") or 0
    if config["model_type"] in _DEEPSEEK and (kinds := config.get("mlp_layer_types")):
        config["first_k_dense_replace"] = [*kinds, "sparse"].index("sparse")
    if config["model_type"] == "solar_open":  # the converter's default is GLM's half
        config.setdefault("partial_rotary_factor", 1.0)
    config["architectures"] = config.get("architectures") or [type(model.module).__name__]
    if not getattr(model.text_config, "tie_word_embeddings", True):  # perhaps against the config
        if isinstance(text := config.get("text_config"), dict):
            config["text_config"] = text | {"tie_word_embeddings": False}
        config["tie_word_embeddings"] = False
    return config, bool(repair)
