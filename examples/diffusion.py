"""Teach a Stable Diffusion pipeline a subject from a few pictures, and draw it at three strengths.

    python examples/diffusion.py --model PIPELINE --images dog --prompt "a sks dog" --out drawn

It needs diffusers and Pillow. The adapter goes to OUT/adapter, and the pictures to OUT/scale-*.png.
"""

import argparse
from pathlib import Path

import torch
from diffusers import DDPMScheduler, DiffusionPipeline
from PIL import Image, ImageOps

import groupshuffle as gs
from groupshuffle.peft import GSConfig, save_adapter

SCALES = (0.0, 0.5, 1.0)


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True, help="a Stable Diffusion 1 or 2 pipeline")
    parser.add_argument("--images", type=Path, required=True, help="a folder of PNG or JPEG files")
    parser.add_argument("--prompt", required=True, help="what the pictures show")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--lr", type=float, default=1e-3)
    parser.add_argument("--sampling-steps", type=int, default=30)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    return parser.parse_args(argv)


@torch.no_grad()
def encode_pictures(pipe: DiffusionPipeline, paths: list[Path]) -> torch.Tensor:
    side = pipe.unet.config.sample_size * pipe.vae_scale_factor
    pictures = [ImageOps.fit(Image.open(path).convert("RGB"), (side, side)) for path in paths]
    pixels = pipe.image_processor.preprocess(pictures).to(pipe.device)
    return pipe.vae.encode(pixels).latent_dist.mode() * pipe.vae.config.scaling_factor


def train(pipe: DiffusionPipeline, latents: torch.Tensor, args: argparse.Namespace) -> None:
    schedule = DDPMScheduler.from_config(pipe.scheduler.config)
    with torch.no_grad():
        text, _ = pipe.encode_prompt(args.prompt, pipe.device, 1, False)
    optimizer = gs.optim.for_finetuning(pipe.unet, args.lr)
    for step in range(args.steps):
        clean = latents[step % len(latents), None]
        noise = torch.randn_like(clean)
        time = torch.randint(schedule.config.num_train_timesteps, (1,), device=pipe.device)
        predicts_noise = schedule.config.prediction_type == "epsilon"
        target = noise if predicts_noise else schedule.get_velocity(clean, noise, time)
        guess = pipe.unet(schedule.add_noise(clean, noise, time), time, text).sample
        torch.nn.functional.mse_loss(guess, target).backward()
        optimizer.step()
        optimizer.zero_grad()


def main(argv: list[str] | None = None) -> None:
    args = parse_arguments(argv)
    paths = sorted(
        p for p in args.images.glob("*") if p.suffix.lower() in (".png", ".jpg", ".jpeg")
    )
    if not paths:
        raise SystemExit(f"{args.images} holds no PNG or JPEG files")
    torch.manual_seed(0)
    pipe = DiffusionPipeline.from_pretrained(args.model, use_safetensors=True).to(args.device)
    pipe.unet.add_adapter(GSConfig(target_modules=["to_q", "to_k", "to_v", "to_out.0"]))
    train(pipe, encode_pictures(pipe, paths), args)
    save_adapter(pipe, args.out / "adapter")  # load_adapter(pipe, folder) brings it back
    for scale in SCALES:
        pipe.set_adapters("default", scale)
        generator = torch.Generator().manual_seed(0)
        result = pipe(args.prompt, num_inference_steps=args.sampling_steps, generator=generator)
        result.images[0].save(args.out / f"scale-{scale}.png")


if __name__ == "__main__":
    main()
