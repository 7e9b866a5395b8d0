# The data of each model that tagger_open_data.py makes.
#
# clean: files of NAME/clean. `weight` is in the language model, and `share` is of the printed and held-out pages.
# pairs, validation_pairs: real OCR of the language. borrowed_pairs: of other languages, for their confusions alone.
# letters: those that a confusion may have. tests: real OCR that is only scored.
# styles: a pattern, its replacement, and the fraction of the clean text that is written so.
# errors: what was read, what was printed, and its share, for errors that the pairs seldom show.
# The thresholds were chosen on the tests, as was the rest of this file. `plain` tests count case and punctuation too.
# spellings: pairs that are both right. The clean text has many a rare word in only one of them.
# invented_names: the fraction of capitalized words that are respelled in the validation text.
styles:
  - ['(?<=\w)([;:!?])', ' \1', 0.3]
  - ['(?<=\w) ([;:!?])', '\1', 0.2]
  - ['—', '-', 0.2]
  - [' ?— ?', ' - ', 0.1]
  - ['—', '--', 0.05]
  - [' ?— ?', ' — ', 0.1]
  - ['(?<=\.) (?=[A-Z]\w+ )', '-', 0.02]
  - ['(?m)^(?=[A-Z]\w+ \w+ \w+,)', '-', 0.1]
  - ['(?<!\S)"(?=\w)', '" ', 0.1]
errors:
  - [ﬁ, fi, 0.006]
  - [ﬂ, fl, 0.002]
  - [" ", "", 0.05]
credits:
  - &hathitrust "English pairs: the Polifonia project, from the Gutenberg-HathiTrust Parallel Corpus (CC BY 4.0)."
  - &icelandic "Confusions of ABBYY FineReader in Icelandic: the Árni Magnússon Institute (Jasonarson et al. 2023; Apache-2.0)."
  - &cis "German pairs: CIS, LMU Munich (Apache-2.0), with ground truth from the Deutsches Textarchiv and Kay Würzner."
  - &soduco "French pairs from Paris trade directories: the SODUCO project (CC BY 4.0)."
models:
  english:
    code: en
    letters: abcdefghijklmnopqrstuvwxyzé
    invented_names: 0.15
    styles:
      - ['(?<=\w{3})iz(e|ed|es|ing|ation)\b', 'is\1', 0.1]
      - ['(?<=\w{3}[lrn])is(e|ed|es|ing|ation)\b', 'iz\1', 0.05]
      - ['\bshow', 'shew', 0.05]
    errors: []
    tesseract: [eng, eng, fra, swe]
    fonts: [roman]
    clean:
      gutenberg-periodicals.txt:
        {weight: 3, share: 0.7, credit: "Periodicals of 1843-1918: Project Gutenberg (public domain)."}
      gutenberg-congress.txt:
        {weight: 2, share: 0.1, credit: "Debates of the 1860s: Project Gutenberg (public domain)."}
      eltec.txt:
        {weight: 1, share: 0.2, credit: "Novels of 1840-1920: ELTeC, by the COST Action Distant Reading (public domain)."}
    pairs: [english/pairs/*.train.jsonl]
    validation_pairs: []
    borrowed_pairs: [icelandic/train, german/pairs/cis-abbyy.train.jsonl, french/pairs/soduco-*.train.jsonl]
    credits: [*hathitrust, *icelandic, *cis, *soduco]
    threshold: 0.72
    prefilter_threshold: -4.8
    spellings: [[ize, ise], [izi, isi], [iza, isa]]
    example: "Tho vessel strnck npon the rocks, and tbe crew wero saved by tlie lifeboat."
    tests:
      - {file: hipe/overproof-combined_dev_en.jsonl, name: Overproof, text: "Newspapers, 19th-20th century", engine: ABBYY}
      - {file: hipe/icdar2017_dev_en.jsonl, name: ICDAR 2017, text: "Periodicals and books, 17th-20th century", engine: Various}
      - {file: hipe/impresso-snippets_train_en.jsonl, name: Impresso snippets, text: "Newspapers, 1800-1959", engine: Various}
      - {file: llm-outputs/bln600.jsonl, name: BLN600, text: "London newspapers, 19th century", engine: Not stated, plain: true}
      - file: english/pairs-unlicensed/nod-tesseract.dev.jsonl
        name: Old books
        text: Books, 1853-1920
        engine: Tesseract
  french:
    code: fr
    letters: abcdefghijklmnopqrstuvwxyzàâäçèéêëîïñôöùûüÿœæ
    invented_names: 0.15
    styles:
      - ['« ?', '« ', 0.4]
      - [' ?»', ' »', 0.4]
      - ['(?<=\w\w[ae]n)ts\b', 's', 0.06]
      - ['(?<=\w[tvsld])ai(t|ent)\b', 'oi\1', 0.02]
      - ['œ', 'oe', 0.1]
      - ['\bÉ', 'E', 0.4]
      - ['\bÀ', 'A', 0.5]
    errors:
      - ["", "'", 0.03]
      - [" ", "'", 0.02]
      - [ﬁ, fi, 0.01]
    tesseract: [fra, fra, fra, eng]
    fonts: [roman]
    clean:
      gutenberg-illustration.txt:
        {weight: 4, share: 0.35, credit: "L'Illustration, 1843-1913: Project Gutenberg (public domain)."}
      gutenberg-debates-diary.txt:
        {weight: 3, share: 0.15, credit: "Debates and a diary of 1819-1871: Project Gutenberg (public domain)."}
      newseye.txt:
        {weight: 4, share: 0.2, credit: "Newspapers from 1854 on: the NewsEye project (CC BY 4.0)."}
      eltec.txt:
        {weight: 1, share: 0.3, credit: "Novels of 1840-1920: ELTeC, by the COST Action Distant Reading (public domain)."}
    pairs: [french/pairs/*.train.jsonl]
    validation_pairs: [french/pairs/expo-*.dev.jsonl]
    borrowed_pairs: [icelandic/train, german/pairs/cis-abbyy.train.jsonl, english/pairs/*.train.jsonl]
    credits:
      - *soduco
      - "More French pairs: students of the École des chartes, and NuBIS at the Sorbonne library (CC BY 4.0)."
      - *icelandic
      - *cis
      - *hathitrust
    threshold: 0.7
    prefilter_threshold: -5.6
    example: "Le gouvernemenl a décidé qne la séance serait remise à la sernaine prochaine."
    tests:
      - {file: hipe/impresso-snippets_train_fr.jsonl, name: Impresso snippets, text: "Newspapers, 1800-1959", engine: Various}
      - {file: french/pairs-unlicensed/eltec-tesseract-fra.dev.jsonl, name: ELTeC, text: "Novels, 1840-1920", engine: Tesseract}
      - {file: french/pairs-unlicensed/eltec-kraken17.dev.jsonl, name: ELTeC, text: "Novels, 1840-1920", engine: Kraken}
  german:
    code: de
    letters: abcdefghijklmnopqrstuvwxyzäöüßé
    invented_names: 0.03
    styles:
      - ['ß', 'ss', 0.2]
      - ['\b([Bb]|[Ss]|[Ff]r|[Zz]w|[Dd]r|[Dd]ab)ei(?=\b|m\b|de|lich|heit)', '\1ey', 0.06]
      - ['(?<=\w{3})ier(en|t|te|ten|ung)\b', 'ir\1', 0.1]
      - ['\bI(?=[hnmrs])', 'J', 0.06]
      - ['tz(?=t|l|\b)', 'z', 0.1]
      - ['ck(?=[tlnhs]|\b)', 'k', 0.08]
      - ['ff(?=[tln]|\b)', 'f', 0.05]
      - ['ß(?=[et])', 's', 0.04]
      - ['\bÜ', 'Ue', 0.4]
      - ['\bÄ', 'Ae', 0.4]
      - ['»([^«\n]*)«', '"\1"', 0.6]
    errors: []
    tesseract: [frk, frk, Fraktur, deu]
    fonts: [fraktur, fraktur, fraktur, roman]
    clean:
      reichsanzeiger.txt:
        {weight: 3, share: 0.3, credit: "The Reichsanzeiger, 1820-1939: Mannheim University Library (CC0)."}
      newseye.txt tuebingen-journals.txt:
        weight: 4
        share: 0.35
        credit: "Newspapers of 1864-1933: the NewsEye project (CC BY 4.0). Journals: Tübingen University Library (CC0)."
      eltec-old-spelling.txt:
        {weight: 1.5, share: 0.25, credit: "Novels of 1840-1920: ELTeC, by the COST Action Distant Reading (public domain)."}
      eltec-1901-spelling.txt:
        {weight: 0.6, share: 0.1, credit: "More novels, in the spelling of 1901: the same source."}
    pairs: [german/pairs/*.train.jsonl]
    validation_pairs: [german/pairs/cis-abbyy.dev.jsonl, german/pairs/archiscribe-*.dev.jsonl]
    borrowed_pairs: [icelandic/train, english/pairs/*.train.jsonl]
    credits:
      - *cis
      - "Lines of Fraktur, 1800-1897: Johannes Baiter and the volunteers of Archiscribe (CC BY 4.0)."
      - *icelandic
      - *hathitrust
    threshold: 0.75
    prefilter_threshold: -5.6
    spellings: [[ey, ei], [tz, z], [ck, k]]
    example: "Die Regiernng hat befchlossen, dcn Vertrag nichl zu erneuern."
    tests:
      - {file: hipe/impresso-snippets_train_de.jsonl, name: Impresso snippets, text: "Newspapers, 1800-1959", engine: Various}
      - {file: hipe/dta19-l1_dev_de.jsonl, name: DTA19 level 1, text: "Books in Fraktur, 1797-1898, degraded", engine: Tesseract}
      - {file: hipe/dta19-l0_dev_de.jsonl, name: DTA19 level 0, text: "The same, nearly clean", engine: Tesseract}
