import copy
import runpy
from pathlib import Path

import pytest
import torch
import transformers
from adapter_kit import apart, close, config, fingerprint, perturb, reference

import groupshuffle as gs
from groupshuffle.peft import load_adapter, save_adapter, set_strength

TARGETS = ["to_q", "to_out.0", "conv1"]
GENERATOR = torch.Generator().manual_seed(0)
IMAGE, TEXT = (
    torch.randn(1, 4, 4, 4, generator=GENERATOR),
    torch.randn(1, 3, 8, generator=GENERATOR),
)


@pytest.fixture(scope="module")
def diffusers():
    return pytest.importorskip("diffusers")


@pytest.fixture(scope="module")
def base(diffusers):
    torch.manual_seed(1)
    return diffusers.UNet2DConditionModel(
        sample_size=8,
        block_out_channels=(8,),
        down_block_types=("CrossAttnDownBlock2D",),
        up_block_types=("UpBlock2D",),
        mid_block_type=None,
        layers_per_block=1,
        cross_attention_dim=8,
        attention_head_dim=2,
        norm_num_groups=2,
    ).eval()


@pytest.fixture
def unet(base):
    return with_adapter(copy.deepcopy(base))


def with_adapter(model, name="default", seed=0, targets=TARGETS):
    model.add_adapter(config(target_modules=targets, block_size=(4, 2)), name)
    perturb(model, name, seed)
    return model


@torch.no_grad()
def denoise(unet, scale=None, dtype=torch.float32):
    extra = {} if scale is None else {"cross_attention_kwargs": {"scale": scale}}
    return unet(IMAGE.to(dtype), 10, TEXT.to(dtype), **extra).sample


def dense(unet, base, **strengths):
    moved = copy.deepcopy(unet)
    for name, strength in strengths.items():
        set_strength(moved, strength, name)
    return denoise(reference(moved, base, list(strengths)), dtype=torch.float64)


def test_scale_is_geodesic_strength_and_leaves_the_parameters_alone(unet, base):
    before, full = fingerprint(unet), denoise(unet)
    close(full, dense(unet, base, default=1))
    half, negative = dense(unet, base, default=0.5), dense(unet, base, default=-0.15)
    apart(half, full)
    close(denoise(unet, 0.5), half)
    assert torch.equal(denoise(unet, 0), denoise(base))
    assert torch.equal(denoise(unet), full)
    unet.set_adapters("default", 0.5)
    close(denoise(unet, -0.3), negative)
    denoise(unet, 0)
    close(denoise(unet), half)
    assert fingerprint(unet) == before
    with pytest.warns(UserWarning, match="no gradient at a scale"):
        unet(IMAGE, 10, TEXT)

    perturb(unet, seed=1)
    moved = denoise(unet)
    unet.set_adapters("default")
    close(moved, dense(unet, base, default=0.5))


def test_several_adapters_fuse_and_unload(unet, base):
    with_adapter(unet, "second", 1, ["to_q", "to_v"])
    expected, fused = (dense(unet, base, second=0.4 * s, default=1.2 * s) for s in (1, 0.5))
    unet.set_adapters(["second", "default"], [0.4, 1.2])
    close(denoise(unet), expected)
    unet.fuse_lora()
    with pytest.warns(UserWarning, match="keeps the scale"):
        close(denoise(unet, 0.1), expected)
    unet.unfuse_lora()
    unet.disable_lora()
    assert torch.equal(denoise(unet), denoise(base))
    unet.enable_lora()
    unet.fuse_lora(lora_scale=0.5)
    unet.unload_lora()
    close(denoise(unet), fused)
    assert unet.state_dict().keys() == base.state_dict().keys()


def test_a_refused_adapter_changes_nothing_and_the_next_one_works(unet, base):
    for model in (copy.deepcopy(base), unet):
        before = fingerprint(model), dict(model.config)
        with pytest.raises(ValueError, match="nowhere"):
            model.add_adapter(config(target_modules=["nowhere"]), "new")
        assert (fingerprint(model), dict(model.config)) == before
        apart(denoise(with_adapter(model, "new")), denoise(base))


@pytest.mark.parametrize("when", ["before", "after"])
def test_layers_stored_in_eight_bits(when, base):
    def stored(model):
        model.enable_layerwise_casting(torch.float8_e4m3fn, torch.float32)
        return model

    rounded = copy.deepcopy(base)
    rounded.load_state_dict(stored(copy.deepcopy(base)).state_dict())
    unet = copy.deepcopy(base)
    unet = with_adapter(stored(unet)) if when == "before" else stored(with_adapter(unet))
    close(denoise(unet), denoise(reference(unet, rounded), dtype=torch.float64))
    unet(IMAGE, 10, TEXT)
    layers = [module for module in unet.modules() if isinstance(module, gs.GSOrthogonal)]
    assert max(layer.orthogonality_error() for layer in layers) < 1e-6


def test_a_model_saves_and_loads(unet, base, tmp_path):
    save_adapter(unet, tmp_path)
    loaded = copy.deepcopy(base)
    load_adapter(loaded, tmp_path, "style")
    assert torch.equal(denoise(loaded), denoise(unet))
    assert not any(p.requires_grad for p in loaded.parameters())
    loaded.set_adapters("style", 0.5)
    assert torch.equal(denoise(loaded), denoise(unet, 0.5))
    with pytest.raises(ValueError, match="already exists"):
        load_adapter(loaded, tmp_path, "style")
    loaded.delete_adapters("style")
    assert torch.equal(denoise(loaded), denoise(base))


@pytest.fixture
def pipeline(diffusers, base):
    def build():
        torch.manual_seed(1)
        words = ["<|startoftext|>", "<|endoftext|>", "a</w>", "b</w>"]
        tokenizer = transformers.CLIPTokenizer(
            vocab={word: i for i, word in enumerate(words)}, merges=[], model_max_length=4
        )
        sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
        ids = {"vocab_size": 4, "bos_token_id": 0, "eos_token_id": 1}
        text = transformers.CLIPTextConfig(num_hidden_layers=1, **sizes, **ids)
        pipe = diffusers.StableDiffusionPipeline(
            diffusers.AutoencoderKL(block_out_channels=(4,), norm_num_groups=2).eval(),
            transformers.CLIPTextModel(text).eval(),
            tokenizer,
            copy.deepcopy(base),
            diffusers.DDIMScheduler(steps_offset=1, clip_sample=False),
            None,
            None,
            requires_safety_checker=False,
        )
        pipe.set_progress_bar_config(disable=True)
        return pipe

    return build


def draw(pipe, **options):
    generator = torch.Generator().manual_seed(0)
    return pipe("a b", num_inference_steps=2, generator=generator, output_type="pt", **options)[0]


def test_a_pipeline_saves_loads_and_scales_all_its_components(pipeline, tmp_path):
    pipe, loaded = pipeline(), pipeline()
    plain = draw(pipe)
    with_adapter(pipe.unet)
    with_adapter(pipe.text_encoder, targets=["v_proj", "fc2"])
    save_adapter(pipe, tmp_path)
    load_adapter(loaded, tmp_path, "style")
    apart(draw(loaded), plain)
    assert torch.equal(draw(loaded), draw(pipe))
    assert torch.equal(draw(loaded, cross_attention_kwargs={"scale": 0.0}), plain)
    for part in (pipe.unet, pipe.text_encoder):
        set_strength(part, 0.5)
    close(draw(loaded, cross_attention_kwargs={"scale": 0.5}), draw(pipe))
    loaded.set_adapters("style", 0.5)
    close(draw(loaded), draw(pipe))

    (tmp_path / "unet" / "adapter_model.safetensors").write_bytes(b"half")
    fresh = pipeline()
    with pytest.raises(ValueError, match="truncated"):
        load_adapter(fresh, tmp_path)
    assert fingerprint(fresh.text_encoder) == fingerprint(pipeline().text_encoder)
    with_adapter(fresh.unet)
    with pytest.raises(ValueError, match=r"holds adapters for \['text_encoder'\]"):
        save_adapter(fresh, tmp_path)


def test_the_example_learns_its_pictures_and_draws(pipeline, tmp_path):
    from PIL import Image

    pipeline().save_pretrained(tmp_path / "model")
    Image.new("RGB", (6, 4), "red").save(tmp_path / "red.png")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "diffusion.py"))
    places = ["--model", tmp_path / "model", "--images", tmp_path, "--out", tmp_path / "out"]
    options = ["--prompt", "a b", "--steps", "20", "--lr", "0.03", "--sampling-steps", "2"]
    example["main"]([*map(str, places), *options, "--device", "cpu"])
    assert len({path.read_bytes() for path in (tmp_path / "out").glob("scale-*.png")}) == 3

    pipe = pipeline()
    clean = example["encode_pictures"](pipe, [tmp_path / "red.png"])
    noise, times = torch.randn(64, 4, 8, 8), torch.randint(1000, (64,))
    text = pipe.encode_prompt("a b", "cpu", 64, False)[0]

    @torch.no_grad()
    def loss():
        noisy = pipe.scheduler.add_noise(clean, noise, times)
        return (pipe.unet(noisy, times, text).sample - noise).square().mean()

    before = loss()
    load_adapter(pipe, tmp_path / "out" / "adapter")
    assert loss() < before
