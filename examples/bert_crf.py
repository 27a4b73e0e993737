"""Fine-tunes a Hugging Face encoder with the CRF layer, and serves it from ONNX Runtime.

    python examples/bert_crf.py train.txt output [encoder]

It needs transformers, accelerate, onnxscript and onnxruntime.
"""

import sys
from pathlib import Path

import onnxruntime
import torch
import transformers

import fastcrf
from fastcrf.torch import CRF

IGNORED = -100  # the label of a word's later pieces, and of special tokens


class Tagger(transformers.BertPreTrainedModel):
    def __init__(self, config):
        super().__init__(config)
        labels = [config.id2label[n] for n in range(config.num_labels)]
        self.bert = transformers.BertModel(config, add_pooling_layer=False)
        self.classifier = torch.nn.Linear(config.hidden_size, len(labels))
        self.crf = CRF(len(labels), batch_first=True, constraints="BIO", labels=labels)
        self.post_init()

    def forward(self, input_ids, attention_mask, labels=None, word_starts=None):
        emissions = self.classifier(self.bert(input_ids, attention_mask).last_hidden_state)
        if labels is None:
            return self.crf.viterbi(emissions, word_starts)
        return {"loss": -self.crf(emissions, labels, labels != IGNORED, reduction="token_mean")}


def encoded(tokenizer, words):
    """Return the network's inputs for one sentence. The chain runs over each word's first piece."""
    pieces = tokenizer(words, is_split_into_words=True)
    ids = pieces.word_ids()
    starts = [
        word is not None and word != before for before, word in zip([None, *ids], ids, strict=False)
    ]
    return {key: pieces[key] for key in ("input_ids", "attention_mask")}, starts


def train(X, y, encoder, folder, epochs):
    labels = sorted({label for row in y for label in row})
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoder)
    examples = []
    for words, row in zip(X, y, strict=True):
        inputs, starts = encoded(tokenizer, words)
        numbers = map(labels.index, row)
        examples.append(inputs | {"labels": [next(numbers) if s else IGNORED for s in starts]})
    model = Tagger.from_pretrained(encoder, id2label=dict(enumerate(labels)))
    settings = transformers.TrainingArguments(
        folder, num_train_epochs=epochs, learning_rate=3e-4, save_strategy="no", report_to="none"
    )
    collator = transformers.DataCollatorForTokenClassification(tokenizer)
    trainer = transformers.Trainer(model, settings, collator, examples, processing_class=tokenizer)
    trainer.train()
    trainer.save_model(folder)


def export(folder):
    model = Tagger.from_pretrained(folder).eval()
    example = {
        "input_ids": torch.ones(2, 5, dtype=torch.long),
        "attention_mask": torch.ones(2, 5, dtype=torch.long),
        "word_starts": torch.ones(2, 5, dtype=torch.bool),
    }
    free = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
    shapes = dict.fromkeys(example, free)
    torch.onnx.export(model, (), folder / "tagger.onnx", kwargs=example, dynamic_shapes=shapes)


def tag(folder, sentences):
    """This needs neither PyTorch nor fastcrf."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    labels = transformers.AutoConfig.from_pretrained(folder).id2label
    session = onnxruntime.InferenceSession(folder / "tagger.onnx")
    for words in sentences:
        inputs, starts = encoded(tokenizer, words)
        batch = {key: [row] for key, row in (inputs | {"word_starts": starts}).items()}
        yield [labels[n] for n in session.run(None, batch)[0][0].tolist() if n >= 0]


def main(path, folder, encoder="sentence-transformers/all-MiniLM-L6-v2", epochs=3):
    """Return the span F1 on the last fifth of the file."""
    X, y = fastcrf.read(path, columns=0)
    y, cut, folder = fastcrf.relabel(y, "BIO"), len(X) * 4 // 5, Path(folder)
    train(X[:cut], y[:cut], encoder, folder, epochs)
    export(folder)
    return fastcrf.metrics.span_f1_score(y[cut:], list(tag(folder, X[cut:])))


if __name__ == "__main__":
    print(f"span F1 {main(*sys.argv[1:]):.4f}")
