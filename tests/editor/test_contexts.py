from editmark_hf.editor import hyperparameters, perturbations
from editmark_hf.editor.formatting import chat_contexts
from editmark_hf.modeling import prompts
from tests.support import tiny


def test_a_chat_model_is_trained_in_each_prompt_mode_both_clean_and_quantised():
    met = list(
        zip(chat_contexts(), (kind for kind, _ in hyperparameters.STANDARD.for_chat().perturbations), strict=True)
    )
    plain = {kind for context, kind in met if context.chat and not context.system}
    assert plain >= {perturbations._no_perturbation, perturbations.random_quantiser}
    assert perturbations._no_perturbation in {kind for context, kind in met if context == prompts.RAW}


def test_dates_vary_and_a_missing_system_role_is_worked_around():
    tokenizer = tiny.tokenizer()
    refusal = "{% if messages[0].role == 'system' %}{{ raise_exception('no') }}{% endif %}"
    tokenizer.chat_template = refusal + "{{ strftime_now('%Y-%m') }}" + tiny.TEMPLATE
    texts = [prompts.render(tokenizer, "Hi", context) for context in chat_contexts() if context.chat]
    assert len({text[:7] for text in texts}) > 3
    assert any("user: Answer briefly" in text for text in texts)
