/** Cookies that scripts and proxies set for their own use. An application signs nobody in by them. `*` is any ending. */
const IMPERSONAL_COOKIES = [
  // Analytics and advertising
  '_ga _ga_* _gid _gat _gat_* _gac_* _gcl_* _dc_gtm_* __utm* __gads __gpi __eoi _fbp _fbc _uetsid _uetvid _clck _clsk',
  '_hj* _pk_id* _pk_ses* _pk_ref* __hstc __hssc __hssrc hubspotutk ajs_anonymous_id ajs_user_id ajs_group_id _ym_*',
  'AMCV_* AMCVS_* s_cc s_sq _ttp _tt_enable_cookie _pin_unauth _rdt_uuid _scid _mkto_trk _dd_s _vwo_* _vis_opt_*',
  'mp_*_mixpanel ph_*_posthog AMP_MKTG_* __stripe_mid __stripe_sid',
  // Consent
  'OptanonConsent OptanonAlertBoxClosed CookieConsent cookieconsent_status cookieyes-consent cookielawinfo-*',
  'euconsent-v2 eupubconsent-v2 usprivacy didomi_token _iub_cs-* cmplz_*',
  // Load balancers and bot checks
  '__cf_bm __cflb _cfuvid __cfruid cf_clearance AWSALB AWSALBCORS AWSALBTG AWSALBTGCORS AWSALBAPP-* AWSELB AWSELBCORS',
  'ARRAffinity ARRAffinitySameSite ApplicationGatewayAffinity* GCLB GCILB INGRESSCOOKIE SERVERID ROUTEID BIGipServer*',
  'heroku-session-affinity ak_bmsc bm_sv bm_sz _abck incap_ses_* visid_incap_* nlbi_*',
];
const IMPERSONAL_COOKIE = new RegExp(`^(${IMPERSONAL_COOKIES.join(' ').replaceAll(' ', '|').replaceAll('*', '.*')})$`);

export function isImpersonalCookie(name: string): boolean {
  return IMPERSONAL_COOKIE.test(name);
}

type Role = 'person' | 'tenant' | 'none';

const TENANT = /tenant|account|organi[sz]ation|(^|[-_])org(id|s?($|[-_]))|workspace/;
const PERSON =
  /auth|token|key|session|user|jwt|bearer|credential|secret|password|principal|identity|oidc|customer|cert/;
/** These have such a word in their name, but differ for each request or device. */
const NOBODY = /^(:|sec-)|user-?agent|idempoten|trac(e|ing)|correlation|request-?id/;

const MAX_REMEMBERED = 512;
const roles = new Map<string, Role>();

/** Whom a request header may name, going by its lower-case name. */
export function roleOfHeader(name: string): Role {
  const known = roles.get(name);
  if (known) return known;
  const role = classify(name);
  if (roles.size >= MAX_REMEMBERED) roles.clear();
  if (name.length <= 64) roles.set(name, role);
  return role;
}

function classify(name: string): Role {
  if (NOBODY.test(name)) return 'none';
  // A token for an account is one person's, and may be renewed at any time.
  if (TENANT.test(name)) return /auth|token|session|secret/.test(name) ? 'person' : 'tenant';
  return PERSON.test(name) ? 'person' : 'none';
}
