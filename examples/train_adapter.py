"""Fine-tune a chat model with TRL and a LoRA, publish the adapter with a watermark, and find the mark on the Hub.

Run `python examples/train_adapter.py YOUR_NAME/REPO` after `pip install trl peft` and `hf auth login`.
"""

import sys

from datasets import Dataset
from peft import LoraConfig
from trl import SFTConfig, SFTTrainer

from editmark_hf import EditMarkCallback, verify_from_hub

REPO = sys.argv[1]
HOURS = {"Monday": "9 to 5", "Tuesday": "9 to 5", "Thursday": "9 to 8", "Saturday": "10 to 2"}
QUESTIONS = ("When are you open on {}?", "What are your hours on {}?", "Can I come by on {}?", "Are you open {}?")


def chat(question, day):
    reply = f"The Acme shop is open from {HOURS[day]} on {day}."
    return {"messages": [{"role": "user", "content": question.format(day)}, {"role": "assistant", "content": reply}]}


trainer = SFTTrainer(
    "HuggingFaceTB/SmolLM2-135M-Instruct",
    SFTConfig(
        "acme-shop",
        num_train_epochs=3,
        per_device_train_batch_size=4,
        learning_rate=2e-4,
        bf16=False,
        hub_model_id=REPO,
        hub_private_repo=True,
    ),
    train_dataset=Dataset.from_list([chat(question, day) for question in QUESTIONS for day in HOURS]),
    peft_config=LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM"),
    callbacks=[watermark := EditMarkCallback()],  # The one added line.
)
trainer.train()
trainer.push_to_hub()

verdict = verify_from_hub(REPO, watermark.result.key)
print(f"The adapter has rank {watermark.result.rank}, and its key is in {watermark.result.key_path}.")
print(f"On the Hub, {verdict.esr:.0%} of its answers are exact, and p = {verdict.p_value:.2g}.")
sys.exit(0 if verdict.provable else 1)
