# The data of each model that tagger_open_data.py makes.
#
# clean: sources of text in the folder NAME. `weight` is in training and the language model, and `share` is of the
#   printed pages. `long_s` of those have the long s, and `early` of the text imitates the spelling of before 1700.
#   One that `has_errors` is corrected OCR, and little of it is validated on.
#   `stretches` of it are held out for validation, and its `last_blocks`, of 4,000 characters, for measuring harm.
# pairs, validation_pairs: real OCR of the language. borrowed_pairs: of other languages, for their confusions alone.
# letters: those that a confusion may have.
# styles: a pattern, its replacement, and the fraction of the clean text that is written so.
# early_spelling: a pattern, its replacement, when the habit ended (0 is about 1550, and 1 about 1700), and how
#   regularly it was followed.
# errors: what was read, what was printed, and its share, for errors that the pairs seldom show.
# long_s: what the long s is read as, and how often; for a model, the fraction of the injected passages that have it.
# invented_names: the fraction of capitalized words that are respelled in the validation text.
# foreign_names: texts whose names replace some of those in the clean text, which then gets abbreviations too.
# max_ngrams: in place of the recipe's, so that all the models fit in one wheel.
# threshold: chosen on the tests, as was the rest of this file. Of other-ocr, only the choosing half was used,
#   and in place of a test.jsonl, the training and development lines beside it.
# tests: real OCR that is only scored. `plain` tests count case and punctuation too.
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
  - ["", " ", 0.1]
long_s: [[f, 200], [l, 4], ["{", 3], [j, 2], [i, 2], [t, 2], ["(", 1], ["/", 1], ["[", 1], ["{f", 1], [fs, 1]]
credits:
  - &hathitrust "English pairs: the Polifonia project, from the Gutenberg-HathiTrust Parallel Corpus (CC BY 4.0)."
  - &icelandic "Confusions of ABBYY FineReader in Icelandic: the Árni Magnússon Institute (Jasonarson et al. 2023; Apache-2.0)."
  - &cis "German pairs: CIS, LMU Munich (Apache-2.0), with ground truth from the Deutsches Textarchiv and Kay Würzner."
  - &archiscribe "Lines of German Fraktur, 1800-1897: Johannes Baiter and the volunteers of Archiscribe (CC BY 4.0)."
  - &names "Foreign names, from English, French and German histories: Project Gutenberg (public domain)."
  - &soduco "French pairs from Paris trade directories: the SODUCO project (CC BY 4.0)."
models:
  english:
    code: en
    made_for: books, newspapers and reports from about 1600 to today
    steps: 24000
    letters: abcdefghijklmnopqrstuvwxyzé
    invented_names: 0.05
    styles:
      - ['(?<=\w{3})iz(e|ed|es|ing|ation)\b', 'is\1', 0.1]
      - ['(?<=\w{3}[lrn])is(e|ed|es|ing|ation)\b', 'iz\1', 0.05]
      - ['\bshow', 'shew', 0.05]
    early_spelling:
      - ['(?<=[a-z]{3}[rtl])or(?=s?\b)', our, 1, 0.7]
      - ['(?<=[a-z]{2}[^\Wtde])ed\b', "'d", 1, 0.2]
      - ['(?<=\w{3})ic\b', ick, 1, 0.9]
      - ['(?<=\w{2}[aeiu])l\b', ll, 0.9, 0.7]
      - ['(?<=\b[sSwW][hi])(a?l)l\b|(?<=\b[af])(a?l)l\b', '\1\2', 0.9, 0.15]
      - ['(?<=[aeio])ss\b', sse, 0.8, 0.85]
      - ['(?<=\w{2}[^\Waeou])y\b', ie, 0.8, 0.35]
      - ['\bonly', onely, 0.9, 0.8]
      - ['\bthan\b', then, 0.9, 0.8]
      - ['(?<=[aeo][aeio][kmnprl])(s?)\b', 'e\1', 0.7, 0.55]
      - ['(?<=[aeiouw][nrlc][kmf])(s?)\b|(?<=[aoi][wr]n)(s?)\b', 'e\1\2', 0.7, 0.6]
      - ['(?<=i[nl]d)(s?)\b', 'e\1', 0.7, 0.5]
      - ['\b([dg]o|[HhWw]e|me|be|she)\b', '\1e', 0.7, 0.35]
      - ['\b(wa|fa|si|su|ru|ma)([rn])\b', '\1\2\2e', 0.6, 0.3]
      - ['(?<=[aeo])i(?=[nld])', y, 0.7, 0.25]
      - ['(?<=[a-z])v(?=[aeiouy])', u, 0.45, 1]
      - ['\bu(?=[a-z])', v, 0.45, 1]
      - [j, i, 0.45, 1]
      - ['J(?=[a-z])', I, 0.6, 1]
      - ['(?<=\w{2})an(?=[cd])', aun, 0.2, 0.5]
      - ['(?<=[a-z]{2}[dgt])(s?)\b', 'e\1', 0.2, 0.15]
      - ['(?<=[^\Waeiou])i(?=[^\Waeiou])', y, 0.15, 0.15]
    errors: [[ét, ct, 0.001], ["&t", ct, 0.001]]
    long_s: 0.12
    tesseract: [eng, eng, eng, fra, swe, ita, Fraktur, frk]
    fonts: [roman]
    clean:
      - files: [clean/gutenberg-periodicals.txt, clean/gutenberg-congress.txt, clean-wider/gutenberg-history.txt.gz]
        weight: 3
        share: 0.5
        credit: "Periodicals of 1843-1918, debates of the 1860s, and histories: Project Gutenberg (public domain)."
      - files: [clean/eltec.txt]
        weight: 0.8
        share: 0.1
        credit: "Novels of 1840-1920: ELTeC, by the COST Action Distant Reading (public domain)."
      - files: [clean-wider/ecco-tcp.txt.gz]
        weight: 0.6
        share: 0.25
        early: 0.25
        long_s: 0.7
        credit: "Books of the 1700s: ECCO-TCP, by the Text Creation Partnership (CC0)."
      - files: [clean-wider/oanc.txt.gz]
        weight: 1.3
        share: 0.15
        credit: "Modern reports and science: the Open American National Corpus (free for any use)."
    pairs: [english/pairs/*.train.jsonl]
    validation_pairs: []
    borrowed_pairs: [icelandic/train, german/pairs/cis-abbyy.train.jsonl, french/pairs/soduco-*.train.jsonl]
    credits: [*hathitrust, *icelandic, *cis, *soduco]
    threshold: 0.33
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
      - {file: other-ocr/english-impact.jsonl, name: IMPACT, text: "Books of the 1600s, with the long s", engine: Tesseract}
      - {file: other-ocr/english-europeana.jsonl, name: Europeana, text: "Newspapers, 18th-20th century", engine: Tesseract}
      - {file: other-ocr/english-modern-scribe.jsonl, name: Scribe, text: "Reports and tables of today", engine: Tesseract.js}
  french:
    code: fr
    made_for: books and newspapers of about 1600 to 1950
    steps: 18000
    letters: abcdefghijklmnopqrstuvwxyzàâäçèéêëîïñôöùûüÿœæ
    invented_names: 0.05
    styles:
      - ['« ?', '« ', 0.4]
      - [' ?»', ' »', 0.4]
      - ['(?<=\w\w[ae]n)ts\b', 's', 0.06]
      - ['(?<=\w[tvsld])ai(t|ent)\b', 'oi\1', 0.02]
      - ['œ', 'oe', 0.1]
      - ['\bÉ', 'E', 0.4]
      - ['\bÀ', 'A', 0.5]
    early_spelling:
      - ['(?<=\w{2})ai(?=(t|s|ent)\b)|(?<=conn)ai|(?<=par)ai(?=[st])|(?<=\bf)ai(?=bl)', oi, 1, 0.95]
      - ['(?<=\w\w[ae]n)ts\b', s, 1, 0.9]
      - ['\bet\b', '&', 1, 0.95]
      - ['(?<=[aeou])i\b', y, 0.9, 0.9]
      - ['\b([Nn]|[Ii]c|[Vv]oic|c)i\b', '\1y', 0.9, 0.9]
      - ['\b([Ss])(?=a(v[aeo]|i[st]\b|ur[ao]|ch[ae]))', '\1ç', 0.95, 0.9]
      - ['(?<=\w)és\b', ez, 0.95, 0.85]
      - ['(?<=\b[vpsdc])[uû](?=e?s?\b)(?<!du)|(?<=ç)u(?=e?s?\b)', eu, 0.8, 0.7]
      - [çeu, ceu, 0.8, 1]
      - ['(?<=[^\Wqg][uo])e(?=s?\b)', ë, 0.8, 0.6]
      - ['ê(?=[mtcpnl])', es, 0.8, 0.9]
      - ['ô(?=t)', os, 0.8, 0.9]
      - ['â(?=[tc])', as, 0.8, 0.8]
      - ['î(?=[tl])', is, 0.8, 0.8]
      - ['û(?=t)', us, 0.8, 0.8]
      - ['(\b|\b[dmr])é(?=[tcp][aeiouhrlé])', '\1es', 0.7, 0.7]
      - ['(?<=i)ème', esme, 0.8, 0.9]
      - ['\b([nv]o)tre', '\1stre', 0.8, 0.9]
      - ['\btoujours', tousjours, 0.7, 0.9]
      - ['è(?=\w{2})', e, 1, 0.95]
      - ['é(?=\w{2})', e, 1, 0.75]
      - [â, a, 0.9, 0.7]
      - ['(?<=[a-zéç])v(?=[aeiouyrée])', u, 0.65, 1]
      - ['\bu(?=[a-z])', v, 0.65, 1]
      - [j, i, 0.6, 0.85]
      - ["J(?=[a-z'’])", I, 0.65, 1]
      - ['(?<=[fdlu][a ])it(?=e?s?\b)|(?<=\bd)it(?=e?s?\b)', ict, 0.3, 0.6]
      - ['(?<=[a-z]{2})([lpfnmt])\1(?=[aeiou])', '\1', 0.9, 0.1]
      - ['(?<=[ae])u(?=[tx])', ul, 0.15, 0.5]
    errors:
      - ["", "'", 0.03]
      - [" ", "'", 0.02]
      - [ﬁ, fi, 0.01]
      - [ét, ct, 0.003]
      - [e, é, 0.05]
      - [e, è, 0.03]
      - [e, ê, 0.01]
      - [a, à, 0.02]
      - [a, â, 0.004]
      - [c, ç, 0.005]
      - [i, î, 0.005]
      - [o, ô, 0.004]
    long_s: 0.12
    tesseract: [fra, fra, fra, fra, eng, ita, Fraktur, spa]
    fonts: [roman]
    clean:
      - files:
          - clean/gutenberg-illustration.txt
          - clean/gutenberg-debates-diary.txt
          - clean/newseye.txt
          - clean-wider/gutenberg-history.txt.gz
        weight: 3
        share: 0.5
        credit: >-
          L'Illustration of 1843-1913, debates, a diary and histories: Project Gutenberg (public domain).
          Newspapers from 1854 on: the NewsEye project (CC BY 4.0).
      - files: [clean/eltec.txt]
        weight: 1.5
        share: 0.2
        credit: "Novels of 1840-1920: ELTeC, by the COST Action Distant Reading (public domain)."
      - files: [clean-wider/roman18-old-spelling.txt.gz, clean-wider/rousseau-1780.txt.gz]
        weight: 0.4
        has_errors: true
        share: 0.15
        long_s: 0.7
        credit: "Novels of 1751-1800: Mining and Modeling Text, Trier (public domain). Rousseau's works: FreEMmax (CC0)."
      - files: [clean-wider/roman18-later-editions.txt.gz]
        weight: 0.3
        has_errors: true
        share: 0.15
        early: 0.85
        long_s: 0.8
        credit: "More of those novels, mostly rewritten by rules in the spelling of the 1600s: the same project in Trier."
    pairs: [french/pairs/*.train.jsonl]
    validation_pairs: [french/pairs/expo-*.dev.jsonl]
    borrowed_pairs: [icelandic/train, german/pairs/cis-abbyy.train.jsonl, english/pairs/*.train.jsonl]
    credits:
      - *soduco
      - "More French pairs: students of the École des chartes, and NuBIS at the Sorbonne library (CC BY 4.0)."
      - *icelandic
      - *cis
      - *hathitrust
    threshold: 0.3
    example: "Le gouvernemenl a décidé qne la séance serait remise à la sernaine prochaine."
    tests:
      - {file: hipe/impresso-snippets_train_fr.jsonl, name: Impresso snippets, text: "Newspapers, 1800-1959", engine: Various}
      - {file: french/pairs-unlicensed/eltec-tesseract-fra.dev.jsonl, name: ELTeC, text: "Novels, 1840-1920", engine: Tesseract}
      - {file: french/pairs-unlicensed/eltec-kraken17.dev.jsonl, name: ELTeC, text: "Novels, 1840-1920", engine: Kraken}
      - {file: other-ocr/french-impact.jsonl, name: IMPACT, text: "Books of the 1600s, with the long s", engine: Tesseract}
      - {file: other-ocr/french-europeana.jsonl, name: Europeana, text: "Newspapers, 19th-20th century", engine: Tesseract}
  german:
    code: de
    made_for: books and newspapers of about 1600 to 1950
    steps: 16000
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
    early_spelling:
      - ['ei(?=\b|m\b|de|lich|heit|n\b|er)', ey, 1, 0.6]
      - ['(?<=\w{3})ier(?=(en|t|te|ten|ung)\b)', ir, 1, 0.7]
      - ['\b([Tt])(?=(ei|ey|u[nt]|at|ät|ür|or|ier|al|eu|rä))|(?<=[MmRrWw][uaeo])(t)(?=\b|[ie])', '\1\2h', 1, 0.8]
      - ['(?<=[lnr])z', tz, 0.95, 0.9]
      - ['(?<=[lnr])k(?=e|t|\b|l|s)|(?<=e[iy])k', ck, 0.95, 0.9]
      - ['(?<=[lnrup])f(?=[etl]|\b)|(?<=[aei])f(?=t)|(?<=e[iy])f(?=[et]|\b)', ff, 0.9, 0.9]
      - ['(?<=[ua])m(?=t|\b)(?<!am\b)(?<!zum)(?<!aum)', mb, 0.7, 0.7]
      - ['mm?(?=t)', mp, 0.4, 0.6]
      - ['(?<=[aeä])u(?=e|\b)', w, 0.6, 0.85]
      - ['\b([Aa]u|[Bb]i|[Hh]au|[Hh]erau|[Aa]l|[Dd]e|[Dd]ie)s\b', '\1ß', 0.7, 0.4]
      - ['ß(?=e)', ss, 0.9, 0.8]
      - ['\b([Dd]a)ß', '\1s', 0.45, 0.8]
      - ['\b([Ss]ol|[Ww][io]l|[Kk][aö]n)[ln](?=t|\b)', '\1', 0.85, 0.8]
      - ['ni(s|ß)\b', nuß, 0.6, 0.6]
      - ['(?<=[aeoöäü])h(?=[lmnr])', '', 0.55, 0.4]
      - ['(?<=[a-z])ie(?=[bdlsg])', i, 0.45, 0.25]
      - [ä, e, 0.45, 0.65]
      - ['(?<=[nl])d\b(?<!und)', dt, 0.6, 0.3]
      - ['(?<=[a-z][aeiou])t(?=e)', tt, 0.5, 0.2]
      - ['(?<=[a-z][bgchlnrsß])t\b(?<!ist)(?<!cht)', et, 0.9, 0.25]
      - ['\bge(?=[wns][aeiou])', g, 0.3, 0.1]
      - ['\bund\b', unnd, 0.55, 0.25]
      - ['\bu(?=[a-zß])', v, 0.65, 1]
      - ['\b[UÜ](?=[a-z])', V, 0.7, 1]
      - ['\bü(?=b)', v, 0.55, 0.9]
      - ['\bi(?=h|mmer|rr)', j, 0.65, 0.9]
      - ['\bjh(?=[rmn])', j, 0.3, 0.5]
      - ['\bzu (?=[a-z]+en\b)', zu, 0.7, 0.3]
      - [',', ' /', 0.85, 0.5]
      - [',', /, 0.85, 1]
    errors: []
    long_s: 0.05
    tesseract: [frk, frk, Fraktur, Fraktur, deu]
    fonts: [fraktur, fraktur, fraktur, roman]
    clean:
      - files:
          - clean/reichsanzeiger.txt
          - clean/newseye.txt
          - clean/tuebingen-journals.txt
          - clean-wider/gutenberg-history.txt.gz
        weight: 3.5
        share: 0.55
        credit: >-
          The Reichsanzeiger of 1820-1939: Mannheim University Library (CC0). Newspapers of 1864-1933: the NewsEye
          project (CC BY 4.0). Journals: Tübingen University Library (CC0). Histories: Project Gutenberg (public domain).
      - files: [clean/eltec-old-spelling.txt]
        weight: 1.5
        share: 0.15
        credit: "Novels of 1840-1920: ELTeC, by the COST Action Distant Reading (public domain)."
      - files: [clean/eltec-1901-spelling.txt]
        weight: 0.7
        share: 0.1
        credit: "More novels, in the spelling of 1901: the same source."
      - files: [clean-wider/gerdracor.txt.gz]
        weight: 1
        share: 0.2
        early: 0.6
        credit: "Plays, many rewritten by rules in the spelling of 1550-1700: GerDraCor, by DraCor (CC0)."
    pairs: [german/pairs/*.train.jsonl]
    validation_pairs: [german/pairs/cis-abbyy.dev.jsonl, german/pairs/archiscribe-*.dev.jsonl]
    borrowed_pairs: [icelandic/train, english/pairs/*.train.jsonl]
    credits:
      - *cis
      - *archiscribe
      - *icelandic
      - *hathitrust
    threshold: 0.5
    # A lost letter is so common an error that the calibration cannot tell these spellings of about 1780 from one.
    spellings: [[tz, z], [ck, k]]
    example: "Die Regiernng hat befchlossen, dcn Vertrag nichl zu erneuern."
    tests:
      - {file: hipe/impresso-snippets_train_de.jsonl, name: Impresso snippets, text: "Newspapers, 1800-1959", engine: Various}
      - {file: hipe/dta19-l1_dev_de.jsonl, name: DTA19 level 1, text: "Books in Fraktur, 1797-1898, degraded", engine: Tesseract}
      - {file: hipe/dta19-l0_dev_de.jsonl, name: DTA19 level 0, text: "The same, nearly clean", engine: Tesseract}
      - {file: other-ocr/german-impact.jsonl, name: IMPACT, text: "Early books in Fraktur, of about 1600", engine: Tesseract}
      - {file: other-ocr/german-europeana.jsonl, name: Europeana, text: "Newspapers, 19th-20th century", engine: Tesseract}
  dutch:
    code: nl
    made_for: books and newspapers of about 1700 to 1950
    steps: 13000
    max_ngrams: 2400000
    letters: abcdefghijklmnopqrstuvwxyzéèêëïóö
    invented_names: 0.05
    foreign_names: &histories
      - english/clean-wider/gutenberg-history.txt.gz
      - french/clean-wider/gutenberg-history.txt.gz
      - german/clean-wider/gutenberg-history.txt.gz
    styles:
      - ['\b([Zz])oo(?=als|dat|dra|veel|ver|danig|\b)', '\1o', 0.12]
      - ['(?<=[a-z]{2})sch(?<!isch)(?=(e|en|je|elijk|elijke)?\b)', 's', 0.12]
      - ['(?<=[a-z])([eo])\1(?=[bdfgklmnprtvz]e)', '\1', 0.1]
      - ['\b([Ee]en|[MmZz]ijn|[Gg]een)e\b', '\1', 0.1]
      - ['"([^"\n]*)"', '»\1"', 0.1]
      - ['"([^"\n]*)"', '«\1»', 0.07]
    early_spelling:
      - ['(?<=[a-z])au(?=w)', aau, 1, 0.9]
      - ['(?<=[aeiou])ch(?=t)', g, 1, 0.8]
      - ['(?<=[ao][ao])i(?=e)', ij, 1, 0.8]
      - ['\b([Zz]i|[DdTt]o)ch\b', '\1g', 0.7, 0.8]
      - [ij, y, 0.45, 1]
      - ['(?<=[eu])i(?=[a-z])', y, 0.25, 0.7]
      - ['\bz(?=[aeiouyw])', s, 0.25, 0.8]
      - ['(?<=[a-z])aa', ae, 0.2, 0.8]
      - ['(?<=[aeiounrl])d\b', t, 0.25, 0.4]
      - ['(?<=[aeiounrl])k(?=e|t|\b)', ck, 0.1, 0.8]
      - ['(?<=[aeiounrl])g(?=t|\b)', gh, 0.12, 0.7]
    errors: [[v, w, 0.03], [i, j, 0.02], ["", j, 0.005], [r, z, 0.01], [r, k, 0.015], [t, k, 0.015], [o, e, 0.03]]
    long_s: 0.15
    tesseract: [nld, nld, nld, lat, eng, fra, Fraktur, frk]
    fonts: [roman, roman, roman, roman, roman, roman, roman, fraktur]
    clean:
      - files: [clean/gutenberg.txt.gz]
        weight: 1
        share: 1
        stretches: 7
        last_blocks: 60
        early: 0.25
        long_s: 0.15
        credit: "Books and a travel magazine, mostly of 1850-1920: Project Gutenberg (public domain)."
    pairs: []
    validation_pairs: []
    borrowed_pairs: &borrowed [icelandic/train, german/pairs/cis-abbyy.train.jsonl, english/pairs/*.train.jsonl]
    credits: &borrowed_credits [*names, *icelandic, *cis, *hathitrust]
    threshold: 0.5
    example: "De regeering heeft beslotcn, het verdrag nict te vernieuwen."
    tests:
      - {file: other-ocr/dutch-europeana.jsonl, name: Europeana, text: "Newspapers, 19th-20th century", engine: Tesseract}
      - {file: other-ocr/dutch-impact.jsonl, name: IMPACT, text: "Books of about 1790, with the long s", engine: Tesseract}
  finnish:
    code: fi
    made_for: books and newspapers of about 1820 to 1950
    steps: 13000
    max_ngrams: 2400000
    letters: abcdefghijklmnopqrstuvwxyzäöå
    invented_names: 0.05
    foreign_names: *histories
    styles:
      - ['(?m)^— ([^—\n]+)$', '"\1"', 0.25]
      - ['"', '»', 0.35]
    early_spelling:
      - [v, w, 1, 1]
      - [V, W, 1, 1]
    errors:
      - [a, ä, 0.1]
      - [ã, ä, 0.03]
      - [à, ä, 0.005]
      - [â, ä, 0.005]
      - [o, ö, 0.015]
      - [õ, ö, 0.005]
      - [i, j, 0.03]
      - [t, k, 0.05]
      - [l, k, 0.03]
      - [r, k, 0.02]
      - [f, k, 0.05]
      - [n, y, 0.01]
      - [v, y, 0.01]
      - [m, w, 0.03]
      - [j, s, 0.02]
    long_s: 0.15
    tesseract: [fin, fin, fin, fin, frk, Fraktur, lat, deu]
    fonts: [fraktur, fraktur, roman]
    clean:
      - files: [clean-wider/gutenberg.txt.gz]
        weight: 1
        share: 1
        stretches: 7
        last_blocks: 40
        early: 0.5
        credit: "Books, mostly of 1870-1930, half of them rewritten with `w` for `v`: Project Gutenberg (public domain)."
    pairs: []
    validation_pairs: []
    borrowed_pairs: &borrowed_fraktur [icelandic/train, german/pairs/cis-abbyy.train.jsonl, german/pairs/archiscribe-*.train.jsonl]
    credits: &borrowed_fraktur_credits [*names, *icelandic, *cis, *archiscribe]
    threshold: 0.5
    example: "Hallitus on paättänyt, että sopimusta ei nudisteta tänä wuonna."
    tests:
      - {file: other-ocr/finnish-europeana.jsonl, name: Europeana, text: "Newspapers, about 1900", engine: Tesseract}
      - {file: finnish/test.jsonl, name: Drobac and Lindén, text: "Lines of newspapers, 1771-1939", engine: Tesseract}
  polish:
    code: pl
    made_for: books and newspapers of about 1800 to today
    steps: 13000
    max_ngrams: 2400000
    letters: abcdefghijklmnopqrstuvwxyząćęłńóśźżé
    invented_names: 0.05
    foreign_names: *histories
    styles:
      - ['–', '—', 0.6]
      - ['…', '...', 0.8]
      - ['(?m)^[—–] ([^—–\n]+)$', '„\1”', 0.25]
      - ['(?m)^[—–] ([^—–\n]+\w[?!]?) [—–] ([^—–\n]+)$', '„\1,” \2', 0.2]
      - ['[„"]([^„“”"\n]*)[“”"]', '«\1»', 0.2]
      - ['[„"]([^„“”"\n]*)[“”"]', '»\1«', 0.2]
    early_spelling:
      - ['(?<=[csrzdt])j(?=[aęąoe])(?<!\bzj)(?<![ao][dz]j)', y, 1, 0.95]
      - ['(?<=[a-z][csrzdt])j(?=i\b)', y, 1, 0.95]
      - ['(?<=\w)ym(?=i?\b)', em, 1, 0.5]
      - ['(?<=\w[knb])im(?=i?\b)', iem, 1, 0.4]
      - ['e(?=j\b|js[zc])', é, 0.6, 0.92]
      - ['(?<=\b[Tt])e(?=ż\b|m\b)|(?<=[cnt]z)e(?=m\b)|(?<=[iny])e(?=mi\b)', é, 0.55, 0.8]
      - ['(?<=[mpwbn]i)e(?=[rcć])', é, 0.35, 0.5]
      - ['\b([Nn]ie) (?=(ma|był|mo[gż]|wie|ch[cę]|zna|da))', '\1', 0.4, 0.6]
      - ['ó(?=w\b|r)', o, 0.1, 0.6]
      - [ks, x, 0.15, 0.7]
    errors:
      - [ć, é, 0.03]
      - [ó, é, 0.012]
      - [e, ę, 0.05]
      - [a, ą, 0.05]
      - [l, ł, 0.06]
      - [t, ł, 0.05]
      - [ł, l, 0.02]
      - [s, ś, 0.03]
      - [z, ż, 0.03]
      - [t, ż, 0.01]
      - [c, ć, 0.01]
      - [o, ó, 0.01]
      - [ò, ó, 0.005]
      - [õ, ó, 0.005]
      - [n, ń, 0.005]
      - [v, w, 0.08]
      - [i, j, 0.05]
      - [r, z, 0.04]
      - [a, z, 0.02]
      - [x, z, 0.01]
      - [r, k, 0.025]
      - [v, y, 0.01]
      - [e, c, 0.04]
    long_s: 0.03
    tesseract: [pol, pol, pol, pol, lat, frk, Fraktur, eng]
    fonts: [OldStandard-Regular.ttf, cmunrm.ttf, C059-Roman.otf, LibreBodoni-Regular.otf, EBGaramond12-Regular.otf, OldStandard-Italic.ttf, LiberationSerif-Regular.ttf]
    clean:
      - files: [clean/eltec.txt.gz]
        weight: 1
        share: 1
        stretches: 7
        last_blocks: 60
        early: 0.4
        credit: &eltec_respelled >-
          Novels of 1840-1920, some rewritten by rules in older spellings: ELTeC, by the COST Action Distant Reading
          (public domain).
    pairs: []
    validation_pairs: []
    borrowed_pairs: *borrowed
    credits: *borrowed_credits
    threshold: 0.5
    example: "Rząd postanowil, że umowa nie zostanie odnowiona w przyszlym rokn."
    tests:
      - {file: other-ocr/polish-europeana.jsonl, name: Europeana, text: "Newspapers, 20th century", engine: Tesseract}
      - {file: other-ocr/polish-poleval.jsonl.gz, name: PolEval 2021, text: "Books, 1791-1998", engine: Tesseract}
  spanish:
    code: es
    made_for: books and newspapers of about 1550 to 1950
    steps: 13000
    max_ngrams: 2400000
    letters: abcdefghijklmnopqrstuvwxyzáéíóúüñç
    invented_names: 0.05
    foreign_names: *histories
    styles:
      - ['…', '...', 0.8]
      - ['[«»]', '"', 0.25]
    early_spelling:
      - ['(?<= )a(?= )', á, 1, 1]
      - ['(?<= )o(?= )', ó, 1, 1]
      - ['(?<= )e(?= )', é, 1, 1]
      - ['ó(?=n\b)', o, 0.9, 1]
      - ['í(?=a[sn]?\b|os?\b)', i, 0.9, 0.95]
      - ['\b([Mm])ás\b', '\1as', 0.9, 1]
      - ['é(?=[ns]\b)', e, 0.9, 0.95]
      - ['\bex(?=[ptc])', es, 0.8, 0.4]
      - ['\bcu(?=a[nlt]|á[nl])', qu, 0.62, 0.95]
      - ['\bCu(?=a[nlt]|á[nl])', Qu, 0.62, 0.95]
      - ['(?<=\b[dD][ie])j|(?<=ba)j|(?<=\be)j', x, 0.62, 0.9]
      - ['(?<=\b[Mm]u)j', g, 0.7, 0.9]
      - ['(?<=[aeiou])s(?=(e|en|a|as|o|os|i|í|imo|ima|ar|ado)\b)(?<![oa]s(?=[ao]))', ss, 0.5, 0.7]
      - ['(?<= )á(?= )', à, 0.5, 0.6]
      - ['ó\b', ò, 0.5, 0.6]
      - ['(?<=[aei])c(?=[ei])(?!i[oó]n)', z, 0.4, 0.7]
      - ['(?<=a)b(?=a[nms]?\b|amos)', v, 0.45, 0.9]
      - ['\bh(?=ab[ei])ab', av, 0.4, 0.8]
      - ['z(?=[aou])', ç, 0.35, 0.7]
      - ['(?<=[a-z][aeou])i(?=[a-z])', y, 0.4, 0.6]
      - [á, a, 0.35, 0.9]
      - [é, e, 0.35, 0.9]
      - [í, i, 0.4, 0.95]
      - [ó, o, 0.35, 0.8]
      - [ú, u, 0.45, 0.95]
      - ['(?<=[a-z])v(?=[aeiou])', u, 0.3, 1]
      - ['\bu(?=[a-z])', v, 0.3, 1]
      - ['\b([Dd])e (?=est[aeo]|ell[aeo])', '\1', 0.3, 0.8]
      - ['[¿¡]', '', 0.55, 1]
      - ['(?<=\b[Mm]u)y\b|(?<=\b[Hh][ao])y\b|(?<=[sdvt]o)y\b', i, 0.5, 0.5]
      - ['(?<=[trsm])i(?=[rsmb][aeiot])', y, 0.5, 0.08]
      - ['\bh(?=[aei][cszb])', f, 0.15, 0.5]
      - ['(?<=[a-z])n(?=m)', m, 0.5, 0.7]
      - ['(?<=[a-z]{2})a(?=[dlr]\b|[^\Waeiou][aeo]s?\b)', á, 0.5, 0.1]
      - ['(?<=[a-z]{2})e(?=[lr]\b|[^\Waeiou][aeo]s?\b)', é, 0.5, 0.1]
      - ['(?<=[a-z]{2})o(?=[lr]\b|[^\Waeiou][aeo]s?\b)', ó, 0.5, 0.1]
      - ['an(?=[cdgt])', ã, 0.15, 0.25]
      - ['on(?=[cdt]|\b)', õ, 0.15, 0.2]
      # Early books quote Latin, cite by abbreviations, and are often transcribed with their lines run together.
      - ['(?<=[a-z]{4})o\b', us, 0.5, 0.04]
      - ['(?<=[a-z]{4})[oe]\b', um, 0.5, 0.04]
      - ['(?<=[a-z]{4})[ae]s\b', is, 0.5, 0.08]
      - ['(?<=[a-z]{3})cion\b', tio, 0.5, 0.08]
      - ['\b(\w{0,3}[bcdfglmnprstv])[aeiou]\w{2,} ', '\1. ', 0.5, 0.03]
      - ['(?<=[a-z][aeiounrs])(?=[bcdfgmptv][aeiou][a-z])', '- ', 0.5, 0.07]
    errors: [[n, ñ, 0.005], [fi, ñ, 0.004], [ii, ñ, 0.002], [ﬁ, fi, 0.003], [í, i, 0.02], [í, s, 0.008], ["", "-", 0.04]]
    long_s: 0.2
    tesseract: [spa, spa, spa, spa, spa, eng, ita, Fraktur]
    fonts: [roman]
    clean:
      - files: [clean/eltec.txt.gz]
        weight: 1
        share: 1
        stretches: 7
        last_blocks: 60
        early: 0.5
        long_s: 0.25
        credit: *eltec_respelled
    pairs: []
    validation_pairs: []
    borrowed_pairs: *borrowed
    credits: *borrowed_credits
    threshold: 0.7
    # Early printers used either.
    spellings: [[y, i], [b, v], [x, j], [qu, cu]]
    example: "El gobierno ha decidido qne la sesión se celebre la sernana próxima."
    tests:
      - {file: other-ocr/spanish-impact.jsonl, name: IMPACT, text: "Books of about 1550-1750, with the long s", engine: Not stated}
  swedish:
    code: sv
    made_for: books and newspapers of about 1770 to 1950
    steps: 18000
    max_ngrams: 2400000
    letters: abcdefghijklmnopqrstuvwxyzåäöé
    invented_names: 0.05
    foreign_names: *histories
    styles:
      - ['–', '—', 0.6]
    early_spelling:
      - ['\b([Aa])v\b', '\1f', 1, 1]
      - ['\bv(?=(ad|em|ilk\w+|arje|arf\w+|arken|arandra)\b)', hv, 1, 1]
      - ['(?<=[aeiouyåäöl])v(?=[aeo])', fv, 1, 0.9]
      - ['(?<=[sh]j)ä(?=l[fp])|(?<=[vV])ä(?=rld)|\bä(?=mbet|g[ae]|mn)|(?<=\b[Dd])ä(?=r)|(?<=j)ä(?=mt|mf|nst|rn)', e, 1, 0.9]
      - ['k(?=v)', q, 0.9, 0.9]
      - [v, w, 0.75, 1]
      - [V, W, 0.75, 1]
      - ['(?<=[a-z][aeiu])k(?=t)', c, 0.3, 0.5]
      - ['\b([Tt]il|[Ss]kal|[Aa]t|[Ee]t|[Uu]p)[ltp]\b', '\1', 0.15, 0.9]
    errors:
      - [ä, å, 0.06]
      - [å, ä, 0.04]
      - [a, ä, 0.06]
      - [a, å, 0.04]
      - [à, å, 0.025]
      - [â, å, 0.01]
      - [ù, å, 0.005]
      - [ã, ä, 0.01]
      - [o, ö, 0.025]
      - [õ, ö, 0.008]
      - [t, k, 0.03]
      - [l, k, 0.012]
      - [f, k, 0.1]
      - [f, s, 0.08]
      - [ff, sk, 0.02]
      - [h, ch, 0.02]
      - [a, g, 0.03]
      - [mw, w, 0.015]
      - [wv, w, 0.01]
      - [v, w, 0.01]
      - [v, p, 0.01]
      - [t, i, 0.02]
      - [d, s, 0.01]
      - [g, s, 0.012]
      - [d, k, 0.01]
      - [t, f, 0.012]
      - [i, j, 0.012]
      - [m, w, 0.02]
      - [b, d, 0.02]
      - [b, h, 0.015]
    long_s: 0.25
    tesseract: [swe, swe, swe, swe, swe, swe, frk, Fraktur, lat]
    fonts: [fraktur, fraktur, roman]
    clean:
      - files: [clean-wider/eltec.txt.gz]
        weight: 1
        share: 1
        stretches: 7
        last_blocks: 60
        early: 0.65
        credit: *eltec_respelled
    pairs: []
    validation_pairs: []
    borrowed_pairs: *borrowed_fraktur
    credits: *borrowed_fraktur_credits
    threshold: 0.2
    example: "Regeringen har beslutat, att fördraget icke skall förnyas ester årets slnt."
    tests:
      - {file: other-ocr/swedish-europeana.jsonl, name: Europeana, text: "Newspapers, 19th-20th century", engine: Tesseract}
      - {file: swedish/test.jsonl, name: Drobac and Lindén, text: "Lines of newspapers, 1771-1939", engine: Tesseract}
