"""Tuning scales and norm weights against end-to-end KL, with the codes frozen."""

import re

import torch
from safetensors.torch import load_file
from torch import Tensor

from gptq2d_quant.console import progress
from gptq2d_quant.files import write_tensors
from gptq2d_quant.model.labels import seeded
from gptq2d_quant.model.layers import Layer
from gptq2d_quant.model.streamed import StreamedModel
from gptq2d_quant.model.walk import Batch, Walk
from gptq2d_quant.rounding.layer import Quantized
from gptq2d_quant.run.blocks import CodeStore
from gptq2d_quant.run.job import Job
from gptq2d_quant.run.resources import TUNING_WINDOWS

# Every parameter is the logarithm of a multiplier. The rate is for 4 bits, and grows with the step
# of the grid.
_RATE = 3e-4
_BETAS = (0.9, 0.99)
_SAVE_EVERY = 16  # steps
_NORM = re.compile(r"(norm|\bln)\w*\.weight$")


class _Multipliers:
    """The tuned values, and the loaded model's tensors that follow from them."""

    def __init__(self, model: StreamedModel, codes: CodeStore) -> None:
        self.model = model
        self.layers = {k: q for b in range(len(model.blocks)) for k, q in codes.read(b)[0].items()}
        self.norms = {
            name: model.module.get_parameter(name).detach().float().clone()
            for name in model.sources
            if _NORM.search(name)
            and model.block_of(name) is not None
            and model.stores_plainly(name)
        }
        self.logs = {name: torch.zeros_like(value) for name, value in self.norms.items()}
        self.rates = dict.fromkeys(self.norms, _RATE)
        self.holders: dict[str, list[Layer]] = {name: [] for name in self.norms}
        for layer, quantized in self.layers.items():
            scales = quantized.grid.scales
            # A row's shared multiplier sees more signal than any one group's, and moves sooner.
            for key, shape in (
                (layer.name, scales.shape),
                (f"{layer.name}:rows", (len(scales), 1)),
            ):
                self.logs[key] = torch.zeros(shape, device=model.device)
                self.rates[key] = _RATE * 2.0 ** (4 - quantized.grid.bits)
            self.holders.setdefault(layer.parameter, []).append(layer)

    def quantized(
        self, layer: Layer, dtypes: tuple[torch.dtype, ...] = (torch.float32,)
    ) -> Quantized:
        logs = self.logs[layer.name] + self.logs[f"{layer.name}:rows"]
        return self.layers[layer].rescaled(logs.exp(), dtypes)

    def norm(self, name: str) -> Tensor:
        return self.norms[name] * self.logs[name].exp()

    def apply(self) -> None:
        for layer in self.layers:
            layer.weight(self.model).copy_(self.quantized(layer).values())
        for name in self.norms:
            self.model.module.get_parameter(name).data.copy_(self.norm(name))

    def listen(self, gradients: dict[str, Tensor]) -> None:
        """Turn each weight's gradient into its multipliers' as it arrives, and free it."""
        for name, layers in self.holders.items():

            def hook(parameter: Tensor, name: str = name, layers: list[Layer] = layers) -> None:
                assert parameter.grad is not None
                product, parameter.grad = parameter.grad.mul_(parameter.data), None
                if not layers:
                    gradients[name] = product.float()
                for layer in layers:
                    groups = layer.view(product).unflatten(1, (self.logs[layer.name].shape[1], -1))
                    gradients[layer.name] = groups.sum(-1, dtype=torch.float32)
                    gradients[f"{layer.name}:rows"] = gradients[layer.name].sum(1, keepdim=True)

            self.model.module.get_parameter(
                name
            ).requires_grad_().register_post_accumulate_grad_hook(hook)


def _backward(teacher: Walk, batches: list[Batch]) -> None:
    """Back-propagate the summed KL. Its gradient at the logits is q − p."""
    ids = torch.cat([batch.ids for batch in batches])
    hidden = torch.cat([teacher.hidden(teacher.segments.count, batch) for batch in batches])
    with torch.enable_grad():
        logits = teacher.model.module(input_ids=ids, use_cache=False).logits
    error = torch.empty_like(logits)
    for part in teacher.segments.slices(ids.shape[1], len(ids)):
        p, q = (
            side.softmax(-1, dtype=torch.float32)
            for side in (teacher.segments.logits(ids[:, part], hidden[:, part]), logits[:, part])
        )
        error[:, part] = q.sub_(p)
    logits.backward(error)


@torch.no_grad()
def tune(
    job: Job,
    before: CodeStore,
    after: CodeStore,
    windows: dict[int, Tensor],
    steps: int,
    scale_dtypes: tuple[torch.dtype, ...],
) -> None:
    model, saved = job.model, job.folder.path / "tuning.safetensors"
    teacher = job.walk("original", windows)  # drift correction may have left its last state
    teacher.reach(teacher.segments.count)
    teacher.batch_size = 1
    singles = [batch for batch in teacher.batches() if batch.ids.shape[1] == len(windows[0])]
    epochs = range(-(-steps * TUNING_WINDOWS // len(singles)))
    shuffles = (
        torch.randperm(len(singles), generator=seeded(job.settings.seed, 4, e)) for e in epochs
    )
    order = torch.cat(list(shuffles)).split(TUNING_WINDOWS)

    with model.whole():
        values = _Multipliers(model, before)
        keys = list(values.logs)
        # Adam's state is kept as plain tensors, so that a killed run continues from a file.
        moments = {f"{key}:{k}": torch.zeros_like(values.logs[key]) for key in keys for k in "mv"}
        state = values.logs | moments | {"step": torch.zeros((), dtype=torch.int64)}
        for key, tensor in (load_file(saved) if saved.exists() else {}).items():
            state[key].copy_(tensor)
        gradients: dict[str, Tensor] = {}
        values.listen(gradients)
        for step in progress(range(int(state["step"]), steps), "Tuning scales", "step"):
            values.apply()
            gradients.clear()
            _backward(teacher, [singles[k] for k in order[step]])
            # Heavy-tailed batches would otherwise fill the moments for many steps.
            size = torch.stack([gradient.norm() for gradient in gradients.values()]).norm()
            pace = min(1, (step + 1) / 8) * (1 - step / steps)
            for key, gradient in gradients.items() if 0 < size < torch.inf else ():
                mean, square = moments[f"{key}:m"], moments[f"{key}:v"]
                mean.lerp_(gradient / size, 1 - _BETAS[0])
                square.lerp_((gradient / size).square(), 1 - _BETAS[1])
                first, second = (1 - beta ** (step + 1) for beta in _BETAS)
                spread = (square / second).sqrt_().add_(1e-12)
                values.logs[key].addcdiv_(mean, spread, value=-values.rates[key] * pace / first)
            state["step"] += 1
            if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
                write_tensors(saved, state)

    for block, layers in enumerate(after.layers):
        norms = {name: values.norm(name) for name in values.norms if model.block_of(name) == block}
        after.write(block, {k: values.quantized(k, scale_dtypes) for k in layers}, norms)
